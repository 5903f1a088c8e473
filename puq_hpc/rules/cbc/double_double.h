/* Double-double arithmetic: a number is hi + lo, good to about 2^-105.
   Only correctly rounded operations are used, so with -ffp-contract=off every machine gets the
   same bits. An array of `count` pairs is stored as all its his, then all its los. */
#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define LANES(i, count) _Pragma("GCC ivdep") for (int64_t i = 0; i < (count); i++)

typedef struct { double hi, lo; } pair;

static const pair LN2 = {0x1.62e42fefa39efp-1, 0x1.abc9e3b39803fp-56};
static const pair TWO_PI = {0x1.921fb54442d18p+2, 0x1.1a62633145c07p-52};

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE pair exact(double a) { return (pair){a, 0}; }
INLINE pair negative(pair a) { return (pair){-a.hi, -a.lo}; }
INLINE pair load(const double *array, int64_t count, int64_t i) {
    return (pair){array[i], array[count + i]};
}
INLINE void store(double *array, int64_t count, int64_t i, pair a) {
    array[i] = a.hi, array[count + i] = a.lo;
}

INLINE pair tidy(double large, double small) {
    double sum = large + small;
    return (pair){sum, small - (sum - large)};
}
INLINE pair two_sum(double a, double b) {
    double sum = a + b, part = sum - a;
    return (pair){sum, (a - (sum - part)) + (b - part)};
}
INLINE pair add(pair a, pair b) {
    pair sum = two_sum(a.hi, b.hi);
    return tidy(sum.hi, sum.lo + (a.lo + b.lo));
}
INLINE pair subtract(pair a, pair b) { return add(a, negative(b)); }

/* Products whose lo may exceed half an ulp of hi: good enough as an operand of add. */
INLINE pair loose_times(pair a, double b) {
    double product = a.hi * b;
    return (pair){product, fma(a.lo, b, fma(a.hi, b, -product))};
}
INLINE pair loose_multiply(pair a, pair b) {
    pair product = loose_times(a, b.hi);
    return (pair){product.hi, fma(a.hi, b.lo, product.lo)};
}
INLINE pair times(pair a, double b) {
    pair product = loose_times(a, b);
    return tidy(product.hi, product.lo);
}
INLINE pair multiply(pair a, pair b) {
    pair product = loose_multiply(a, b);
    return tidy(product.hi, product.lo);
}
INLINE pair divide(pair a, pair b) {
    double first = a.hi / b.hi;
    return tidy(first, fma(-first, b.lo, fma(-first, b.hi, a.hi) + a.lo) / b.hi);
}
INLINE pair root(pair a) {
    double first = sqrt(a.hi);
    return tidy(first, (fma(-first, first, a.hi) + a.lo) / (2 * first));
}

static inline pair power(pair a, int64_t exponent) {
    pair result = exact(1);
    for (; exponent; exponent /= 2, a = multiply(a, a))
        if (exponent % 2) result = multiply(result, a);
    return result;
}

/* (e^y - 1) / y */
static inline pair exprel(pair y) {
    int halvings = 0;
    for (; fabs(y.hi) > 0.35; halvings++) y = times(y, 0.5);
    pair sum = exact(1);
    for (int k = 24; k > 1; k--) sum = add(exact(1), multiply(sum, divide(y, exact(k))));
    for (; halvings; halvings--, y = times(y, 2))
        sum = multiply(sum, add(exact(1), times(multiply(y, sum), 0.5)));
    return sum;
}

static inline pair exponential(pair y) {
    if (y.hi < -700) return exact(0);
    double twos = rint(y.hi / LN2.hi);
    y = subtract(y, times(LN2, twos));
    return times(add(exact(1), multiply(y, exprel(y))), ldexp(1, (int)twos));
}

static inline pair logarithm(pair a) {
    int twos;
    frexp(a.hi * 0.70710678118654752, &twos);
    a = times(a, ldexp(1, -twos));
    pair t = divide(subtract(a, exact(1)), add(a, exact(1))), square = multiply(t, t);
    pair sum = exact(0);
    for (int k = 43; k > 0; k -= 2) sum = add(divide(exact(2), exact(k)), multiply(sum, square));
    return add(multiply(t, sum), times(LN2, twos));
}

/* Write table[k z mod n] for `count` consecutive k. The table is even and ends at n / 2. */
INLINE void look_up(const double *table, int64_t n, int64_t z, int64_t k, int64_t count,
                    double *hi, double *lo) {
    int64_t at = k * z % n;
    for (int64_t i = 0; i < count; i++) {
        int64_t folded = least(at, n - at);
        hi[i] = table[folded], lo[i] = table[n / 2 + 1 + folded];
        at += z;
        at -= at >= n ? n : 0;
    }
}

/* How many of the n points the point k <= n / 2 stands for: itself and n - k. */
INLINE double multiplicity(int64_t k, int64_t n) { return k == 0 || 2 * k == n ? 1 : 2; }
