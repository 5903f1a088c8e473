/* The SPOD recursion of recursion.py, on tiles of points that stay in the first-level cache.
   SIGMA is set on the command line, so that the sums over w unroll into registers. */
#include "double_double.h"

#define TILE 64
#define TERMS(w, first) _Pragma("GCC unroll 64") for (int w = first; w < SIGMA; w++)

/* After j components, the rows below kept[j] are alive, and those below precise[j] have a lo.
   Rows above `cap` equal row `cap`, which makes product weights a recursion of one row. */
typedef struct {
    int64_t cap;
    const double *gamma, *ratios;
    const int64_t *kept, *precise;
} plan;

/* The terms of the sum over w of gamma[j, w] Gamma(r + w) / Gamma(r) times row r + w. */
typedef struct {
    double factor[SIGMA];
    const double *hi[SIGMA], *lo[SIGMA];
} terms;

static const double NOTHING[TILE] __attribute__((aligned(64)));

INLINE terms terms_of(plan p, int64_t j, int64_t r, const double *hi, const double *lo) {
    terms t;
    double ratio = 1;
    TERMS(w, 0) {
        int64_t row = least(r + w + 1, p.cap), alive = row < p.kept[j];
        ratio *= alive ? p.ratios[row - 1] : 0;
        t.factor[w] = ratio * p.gamma[j * SIGMA + w];
        t.hi[w] = alive ? hi + row * TILE : NOTHING;
        t.lo[w] = row < p.precise[j] ? lo + row * TILE : NOTHING;
    }
    return t;
}

INLINE pair precise_sum(const terms *t, int64_t i) {
    pair sum = loose_times((pair){t->hi[0][i], t->lo[0][i]}, t->factor[0]);
    TERMS(w, 1) {
        pair term = loose_times((pair){t->hi[w][i], t->lo[w][i]}, t->factor[w]);
        pair next = two_sum(sum.hi, term.hi);
        sum = (pair){next.hi, next.lo + (sum.lo + term.lo)};
    }
    return sum;
}

/* The rows in use are short runs with gaps between, which the hardware does not foresee. */
INLINE void prefetch(const double *row) {
    for (int i = 0; i < TILE; i += 8) __builtin_prefetch(row + i, 1, 2);
}

/* Take component j into rows `first` and above. A row needs only old rows above it. */
static void update(plan p, int64_t j, int64_t first, const double *omega, double *hi, double *lo) {
    for (int64_t r = first; r < p.precise[j + 1]; r++) {
        double *h = hi + r * TILE, *l = lo + r * TILE;
        terms t = terms_of(p, j, r, hi, lo);
        prefetch(h + TILE * p.kept[0]), prefetch(l + TILE * p.precise[0]);
        LANES(i, TILE) {
            pair term = loose_multiply(precise_sum(&t, i), load(omega, TILE, i));
            pair next = add((pair){h[i], l[i]}, term);
            h[i] = next.hi, l[i] = next.lo;
        }
    }
    for (int64_t r = p.precise[j + 1]; r < p.kept[j + 1]; r++) {
        double *h = hi + r * TILE;
        terms t = terms_of(p, j, r, hi, lo);
        prefetch(h + TILE * p.kept[0]);
        LANES(i, TILE) {
            double sum = t.factor[0] * t.hi[0][i];
            TERMS(w, 1) sum = fma(t.factor[w], t.hi[w][i], sum);
            h[i] = fma(sum, omega[i], h[i]);
        }
    }
}

/* For the points first ... last - 1: take in component j - 1, if any, and write x for j. */
void advance(int64_t cap, const double *gamma, const double *ratios, const int64_t *kept,
             const int64_t *precise, int64_t size, double *his, double *los, double *x, int64_t j,
             const double *omega, int64_t first, int64_t last) {
    plan p = {cap, gamma, ratios, kept, precise};
    double values[2 * TILE] __attribute__((aligned(64))) = {0};
    for (int64_t k = first; k < last; k += TILE) {
        int64_t count = least(TILE, last - k);
        double *hi = his + k * kept[0], *lo = los + k * precise[0];
        if (j > 0) {
            LANES(i, count) store(values, TILE, i, load(omega, size, k + i));
            update(p, j - 1, 1, values, hi, lo);
        }
        terms t = terms_of(p, j, 0, hi, lo);
        LANES(i, count) {
            pair sum = precise_sum(&t, i);
            store(x, size, k + i, two_sum(sum.hi, sum.lo));
        }
    }
}

/* Write row 0 after all components, times its multiplicity, for the points first ... last - 1. */
void merit_terms(int64_t cap, const double *gamma, const double *ratios, const int64_t *kept,
                 const int64_t *precise, const double *initial, int64_t dims, const int64_t *z,
                 int64_t n, const double *table, double *hi, double *lo, double *result,
                 int64_t first, int64_t last) {
    plan p = {cap, gamma, ratios, kept, precise};
    double omega[2 * TILE] __attribute__((aligned(64)));
    for (int64_t k = first; k < last; k += TILE) {
        for (int64_t r = 0; r < kept[0]; r++) LANES(i, TILE) hi[r * TILE + i] = initial[r];
        LANES(i, precise[0] * TILE) lo[i] = 0;
        for (int64_t j = 0; j < dims; j++) {
            look_up(table, n, z[j], k, TILE, omega, omega + TILE);
            update(p, j, 0, omega, hi, lo);
        }
        for (int64_t i = 0; i < least(TILE, last - k); i++) {
            pair term = times((pair){hi[i], lo[i]}, multiplicity(k + i, n));
            store(result, last - first, k + i - first, term);
        }
    }
}
