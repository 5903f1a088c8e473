/* Compiled into every kernel and form, so that known_values.py can see what the compiler and its
   flags do to floating-point expressions. It comes before all other headers, and includes none. */

__attribute__((visibility("default"))) void puq_arithmetic(const double *x, double *out);

void puq_arithmetic(const double *x, double *out) {
    const double one = x[0], large = x[1], divisor = x[2], zero = x[3], nan = x[4], near = x[5];
    out[0] = (one + large) - large;
    out[1] = divisor / 49;
    out[2] = __builtin_copysign(1, zero + 0.0);
    out[3] = nan != nan;
    out[4] = one * 0.1;
    out[5] = near * near - one;
}
