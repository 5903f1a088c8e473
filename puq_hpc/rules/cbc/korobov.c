/* Kernels at the points k / n, k = 0 ... n / 2, in double-double. */
#include "double_double.h"

#define TILE 64

/* table[k] = sum of coefficients[i] v^i, with v = (k - centre) / n. */
void polynomial(int64_t n, double centre, int64_t terms, const double *coefficients,
                double *table) {
    int64_t size = n / 2 + 1;
    for (int64_t first = 0; first < size; first += TILE) {
        double v[2 * TILE], sum[2 * TILE] = {0};
        for (int i = 0; i < TILE; i++)
            store(v, TILE, i, divide(exact(first + i - centre), exact(n)));
        for (int64_t term = terms - 1; term >= 0; term--) {
            pair c = load(coefficients, terms, term);
            LANES(i, TILE)
            store(sum, TILE, i, add(c, loose_multiply(load(sum, TILE, i), load(v, TILE, i))));
        }
        for (int i = 0; i < least(TILE, size - first); i++)
            store(table, size, first + i, load(sum, TILE, i));
    }
}

/* table[k] += factor x^degree (x^delta - 1) / delta for x = k / n > 0; ln x where delta = 0. */
void add_singular(int64_t n, int64_t degree, double delta, const double *factor, double *table) {
    int64_t size = n / 2 + 1;
    for (int64_t k = 1; k < size; k++) {
        pair x = divide(exact(k), exact(n)), ln = logarithm(x);
        pair term = multiply(multiply(ln, exprel(times(ln, delta))), power(x, degree));
        store(table, size, k, add(load(table, size, k), multiply(load(factor, 1, 0), term)));
    }
}
