/* The inner loops of expressions. A value's bits do not depend on its place in the array,
   provided that this is compiled with -ffp-contract=off. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef FP_FAST_FMA
#define MADD(a, b, c) fma(a, b, c)
#else
#define MADD(a, b, c) ((a) * (b) + (c))
#endif

static inline uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

static inline double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

#define LARGEST 1e6 /* keeps k times a 32-bit part of pi/2 exact */

/* sin(x + quarters pi/2) for |x| <= LARGEST, by Taylor series about the nearest k pi/2. */
static inline double near_sine(double x, uint64_t quarters) {
    const double rounder = 0x1.8p52, rounded = MADD(x, 0x1.45f306dc9c883p-1, rounder);
    const double k = rounded - rounder;
    double r = MADD(k, -(0x1.921fb54400000p+0), x);
    r = MADD(k, -(0x1.0b4611a600000p-34), r);
    r = MADD(k, -(0x1.3198a2e037073p-69), r);
    const double s = r * r;
    double odd = 1.0 / 355687428096000, even = 1.0 / 20922789888000;
    odd = MADD(odd, s, -1.0 / 1307674368000), even = MADD(even, s, -1.0 / 87178291200);
    odd = MADD(odd, s, 1.0 / 6227020800), even = MADD(even, s, 1.0 / 479001600);
    odd = MADD(odd, s, -1.0 / 39916800), even = MADD(even, s, -1.0 / 3628800);
    odd = MADD(odd, s, 1.0 / 362880), even = MADD(even, s, 1.0 / 40320);
    odd = MADD(odd, s, -1.0 / 5040), even = MADD(even, s, -1.0 / 720);
    odd = MADD(odd, s, 1.0 / 120), even = MADD(even, s, 1.0 / 24);
    odd = MADD(odd, s, -1.0 / 6), even = MADD(even, s, -1.0 / 2);
    odd = MADD(odd * s, r, r), even = MADD(even, s, 1.0);
    const uint64_t quadrant = bits_of(rounded) + quarters, use_even = -(quadrant & 1);
    const uint64_t value = (bits_of(even) & use_even) | (bits_of(odd) & ~use_even);
    return from_bits(value ^ (quadrant >> 1 << 63));
}

/* out = sin(x), or cos(x) if quarters is 1. The two arrays may be the same. */
void sine(int64_t n, const double *x, int64_t quarters, double *out) {
    for (int64_t start = 0; start < n; start += 1024) {
        const int64_t stop = start + 1024 < n ? start + 1024 : n;
        int64_t far = 0;
        for (int64_t i = start; i < stop; i++) far |= !(fabs(x[i]) <= LARGEST);
        if (far)
            for (int64_t i = start; i < stop; i++)
                out[i] = fabs(x[i]) <= LARGEST ? near_sine(x[i], quarters)
                         : quarters            ? cos(x[i])
                                               : sin(x[i]);
        else
            for (int64_t i = start; i < stop; i++) out[i] = near_sine(x[i], quarters);
    }
}

/* Find values and index with x = values[index], and return how many values there are; or -1 if
   there are more than most. slots is a hash table of 2^log_slots > most zeros. */
int distinct(int64_t n, const double *x, int64_t most, int64_t log_slots, int32_t *slots,
             double *values, int32_t *index) {
    const uint64_t mask = ((uint64_t)1 << log_slots) - 1;
    int32_t count = 0;
    for (int64_t i = 0; i < n; i++) {
        const uint64_t bits = bits_of(x[i]);
        uint64_t slot = (bits ^ bits >> 32) * 0x9e3779b97f4a7c15 >> (64 - log_slots);
        while (slots[slot] && bits_of(values[slots[slot] - 1]) != bits) slot = (slot + 1) & mask;
        if (!slots[slot]) {
            if (count == most) return -1;
            values[count] = x[i];
            slots[slot] = ++count;
        }
        index[i] = slots[slot] - 1;
    }
    return count;
}

/* out = a[a_index] * b[b_index] */
void indexed_product(int64_t n, const double *a, const int32_t *a_index, const double *b,
                     const int32_t *b_index, double *out) {
#pragma GCC unroll 4
    for (int64_t i = 0; i < n; i++) out[i] = a[a_index[i]] * b[b_index[i]];
}

/* out = a[index] */
void expand(int64_t n, const double *a, const int32_t *index, double *out) {
#pragma GCC unroll 4
    for (int64_t i = 0; i < n; i++) out[i] = a[index[i]];
}
