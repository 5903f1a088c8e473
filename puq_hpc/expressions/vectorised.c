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

/* The machine of fused.py. A register holds one step's values in TILE cells. */
enum { TILE = 64, RUN = 25, WAVES = 3 };
enum { NUMBER, SCALE, ADD, SUBTRACT, MULTIPLY, DIVIDE, ABS, SQRT, SIN, COS, EXP, POW };
typedef double tile[TILE];
typedef struct { int32_t operation, out, a, b; } instruction;
typedef struct { int32_t slope, offset, cosine; } wave; /* sin(slope j + offset), from registers */
#define UNROLLED(k, count) _Pragma("GCC unroll 25") for (int k = 0; k < (count); k++)
#define CELLS _Pragma("GCC unroll 2") for (int i = 0; i < TILE; i++)
#define KEPT_APART static __attribute__((noinline))

KEPT_APART void sine_and_cosine(const double *restrict x, double *restrict s, double *restrict c) {
    int64_t far = 0;
    CELLS far |= !(fabs(x[i]) <= LARGEST);
    CELLS s[i] = near_sine(x[i], 0), c[i] = near_sine(x[i], 1);
    if (far) CELLS if (!(fabs(x[i]) <= LARGEST)) s[i] = sin(x[i]), c[i] = cos(x[i]);
}

/* Begin a wave at j = first: its value there and at the next j, and twice its slope's cosine. */
KEPT_APART void begin(const wave *w, const tile *registers, double first, tile *restrict state) {
    tile angle, s, c, turn[2];
    CELLS angle[i] = MADD(registers[w->slope][i], first, registers[w->offset][i]);
    sine_and_cosine(angle, w->cosine ? c : s, w->cosine ? s : c);
    sine_and_cosine(registers[w->slope], turn[0], turn[1]);
    const double sign = w->cosine ? -1 : 1;
    CELLS {
        state[0][i] = s[i], state[2][i] = 2 * turn[1][i];
        state[1][i] = MADD(s[i], turn[1][i], sign * c[i] * turn[0][i]);
    }
}

/* Add weight · factor · (the product of the waves) to the sums of a run of j, by Chebyshev's
   recurrence. Its error is at most RUN²/2 roundings. */
KEPT_APART void add_waves(tile *restrict sums, double weight, const double *restrict factor,
                          const tile (*restrict state)[3]) {
    for (int i = 0; i < TILE; i++) {
        double now[WAVES], next[WAVES];
        UNROLLED(w, WAVES) now[w] = state[w][0][i], next[w] = state[w][1][i];
        now[0] *= weight * factor[i], next[0] *= weight * factor[i];
        UNROLLED(k, RUN) {
            sums[k][i] = MADD(now[0] * now[1], now[2], sums[k][i]);
            UNROLLED(w, WAVES) {
                const double later = MADD(state[w][2][i], next[w], -now[w]);
                now[w] = next[w], next[w] = later;
            }
        }
    }
}

KEPT_APART void run(const instruction *step, const instruction *end, const double *numbers,
                    tile *registers) {
    for (; step < end; step++) {
        double *restrict out = registers[step->out];
        const double *a = registers[step->a];
        const double *b = registers[step->operation > SCALE ? step->b : 0];
        const double number = numbers[step->operation > SCALE ? 0 : step->b];
#define CASE(name, value) case name: CELLS out[i] = value; break
        switch (step->operation) {
            CASE(NUMBER, number);
            CASE(SCALE, a[i] * number);
            CASE(ADD, a[i] + b[i]);
            CASE(SUBTRACT, a[i] - b[i]);
            CASE(MULTIPLY, a[i] * b[i]);
            CASE(DIVIDE, a[i] / b[i]);
            CASE(ABS, fabs(a[i]));
            CASE(SQRT, sqrt(a[i]));
            CASE(EXP, exp(a[i]));
            CASE(POW, pow(a[i], b[i]));
        default: sine(TILE, a, step->operation == COS, out);
        }
    }
}

KEPT_APART void accumulate(double *restrict sum, double weight, const double *a, const double *b) {
    CELLS sum[i] = MADD(weight * a[i], b[i], sum[i]);
}

KEPT_APART void put(int64_t count, double number, const double *sum, int64_t stride,
                    double *restrict out) {
    if (count == TILE && stride == 1) CELLS out[i] = number * sum[i];
    else for (int64_t i = 0; i < count; i++) out[i * stride] = number * sum[i];
}

/* out[rows[k]][c][p] = Σ_q matrix[q][p] f(js[k], x), at x = Σ_n basis[q][n] nodes[cells[c][n]].
   f is the product of the first of j's numbers, register a, and either register b or the waves.
   The js rise within one run. The first `fixed` steps do not depend on j, and with waves there are no
   others. Registers 0 to 2 hold the coordinates, and register 3 ones. */
void fused(int64_t fixed, int64_t steps, const instruction *code, int64_t a, int64_t b,
           int64_t waving, const wave *waves, tile *registers, int64_t d, const double *nodes,
           int64_t size, int64_t width, const int64_t *cells, tile *corners, int64_t points,
           const double *basis, int64_t moments, const double *matrix, tile (*sums)[RUN],
           double *out, int64_t count, int64_t each, const double *numbers, const int64_t *js,
           const int64_t *rows) {
    const int64_t first = js[0] - (js[0] - 1) % RUN;
    tile state[WAVES][3] __attribute__((aligned(64)));
    CELLS registers[3][i] = 1;
    for (int w = 0; w < 3 * WAVES; w++) CELLS state[w / 3][w % 3][i] = w % 3 < 2 ? 1 : 2;
    for (int64_t start = 0; start < size; start += TILE) {
        const int64_t used = size - start < TILE ? size - start : TILE;
        for (int64_t n = 0; n < width; n++) CELLS {
            const double *node = nodes + d * cells[(start + (i < used ? i : 0)) * width + n];
            for (int64_t axis = 0; axis < d; axis++) corners[n * d + axis][i] = node[axis];
        }
        memset(sums, 0, moments * sizeof *sums);
        for (int64_t q = 0; q < points; q++) {
            memset(registers, 0, d * sizeof(tile));
            for (int64_t n = 0; n < width * d; n++)
                accumulate(registers[n % d], basis[q * width + n / d], corners[n], registers[3]);
            run(code, code + fixed, numbers, registers);
            for (int64_t w = 0; w < waving; w++) begin(waves + w, registers, first, state[w]);
            for (int64_t k = 0; k < (waving ? 1 : count); k++) {
                run(code + fixed, code + steps, numbers + k * each, registers);
                for (int64_t p = 0; p < moments; p++)
                    if (waving) add_waves(sums[p], matrix[q * moments + p], registers[a], state);
                    else accumulate(sums[p][k], matrix[q * moments + p], registers[a], registers[b]);
            }
        }
        for (int64_t k = 0; k < count; k++)
            for (int64_t p = 0; p < moments; p++)
                put(used, numbers[k * each], sums[p][waving ? js[k] - first : k], moments,
                    out + (rows[k] * size + start) * moments + p);
    }
}
