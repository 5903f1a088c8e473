/* The SPOD recursion of recursion.py, on tiles of points that stay in the first-level cache. */
#include "pairs.h"

#define TILE 64

/* After j components, the rows below kept[j] are alive, and those below precise[j] have a lo.
   Rows above `cap` equal row `cap`, which makes product weights a recursion of one row. */
typedef struct {
    int64_t sigma, cap;
    const double *gamma, *ratios;
    const int64_t *kept, *precise;
} plan;

/* sum = the sum over w of gamma[j, w] Gamma(r + w) / Gamma(r) times row r + w. */
INLINE void combine(plan p, int64_t j, int64_t r, int precisely, const double *restrict hi,
                    const double *restrict lo, double *restrict sum) {
    LANES(i, TILE) sum[i] = 0;
    if (precisely) LANES(i, TILE) sum[TILE + i] = 0;
    double ratio = 1;
    for (int64_t w = 1; w <= p.sigma && least(r + w, p.cap) < p.kept[j]; w++) {
        int64_t row = least(r + w, p.cap);
        ratio *= p.ratios[row - 1];
        double c = ratio * p.gamma[j * p.sigma + w - 1];
        const double *h = hi + row * TILE;
        if (!precisely || row >= p.precise[j]) {
            /* These rows are small enough for their rounding not to matter. */
            double *target = precisely ? sum + TILE : sum;
            LANES(i, TILE) target[i] = fma(c, h[i], target[i]);
        } else {
            const double *l = lo + row * TILE;
            LANES(i, TILE) {
                pair term = loose_times((pair){h[i], l[i]}, c), next = two_sum(sum[i], term.hi);
                sum[i] = next.hi, sum[TILE + i] += next.lo + term.lo;
            }
        }
    }
    if (precisely) LANES(i, TILE) store(sum, TILE, i, two_sum(sum[i], sum[TILE + i]));
}

/* Take component j into rows `first` and above. A row needs only old rows above it. */
static void update(plan p, int64_t j, int64_t first, const double *restrict omega,
                   double *restrict hi, double *restrict lo) {
    double sum[2 * TILE];
    for (int64_t r = first; r < p.precise[j + 1]; r++) {
        double *h = hi + r * TILE, *l = lo + r * TILE;
        combine(p, j, r, 1, hi, lo, sum);
        LANES(i, TILE) {
            pair term = loose_multiply(load(sum, TILE, i), load(omega, TILE, i));
            pair next = add((pair){h[i], l[i]}, term);
            h[i] = next.hi, l[i] = next.lo;
        }
    }
    for (int64_t r = p.precise[j + 1]; r < p.kept[j + 1]; r++) {
        double *h = hi + r * TILE;
        combine(p, j, r, 0, hi, lo, sum);
        LANES(i, TILE) h[i] = fma(sum[i], omega[i], h[i]);
    }
}

/* For the points first ... last - 1: take in component j - 1, if any, and write x for j. */
void advance(int64_t sigma, int64_t cap, const double *gamma, const double *ratios,
             const int64_t *kept, const int64_t *precise, int64_t j, int64_t size,
             const double *omega, double *his, double *los, double *x, int64_t first,
             int64_t last) {
    plan p = {sigma, cap, gamma, ratios, kept, precise};
    double values[2 * TILE] = {0}, sum[2 * TILE];
    for (int64_t k = first; k < last; k += TILE) {
        int64_t count = least(TILE, last - k);
        double *hi = his + k * kept[0], *lo = los + k * precise[0];
        if (j > 0) {
            LANES(i, count) store(values, TILE, i, load(omega, size, k + i));
            update(p, j - 1, 1, values, hi, lo);
        }
        combine(p, j, 0, 1, hi, lo, sum);
        LANES(i, count) store(x, size, k + i, load(sum, TILE, i));
    }
}

/* Write row 0 after all components, times its multiplicity, for the points first ... last - 1. */
void merit_terms(int64_t sigma, int64_t cap, const double *gamma, const double *ratios,
                 const int64_t *kept, const int64_t *precise, const double *initial, int64_t dims,
                 const int64_t *z, int64_t n, const double *table, double *hi, double *lo,
                 double *terms, int64_t first, int64_t last) {
    plan p = {sigma, cap, gamma, ratios, kept, precise};
    double omega[2 * TILE];
    for (int64_t k = first; k < last; k += TILE) {
        for (int64_t r = 0; r < kept[0]; r++) LANES(i, TILE) hi[r * TILE + i] = initial[r];
        LANES(i, precise[0] * TILE) lo[i] = 0;
        for (int64_t j = 0; j < dims; j++) {
            look_up(table, n, z[j], k, TILE, omega, omega + TILE);
            update(p, j, 0, omega, hi, lo);
        }
        for (int64_t i = 0; i < least(TILE, last - k); i++) {
            pair term = times((pair){hi[i], lo[i]}, multiplicity(k + i, n));
            store(terms, last - first, k + i - first, term);
        }
    }
}
