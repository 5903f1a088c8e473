/* The analytic criterion in double-double. x holds the sum of beta_j cos(2 pi k z_j / n) for
   k = 0 ... n / 2. F is 1 / (1 - x) if `shifted`, and otherwise its even part 1 / (1 - x^2). */
#include "double_double.h"

#define TILE 32

void add_components(int64_t n, int64_t count, const int64_t *z, const double *beta,
                    const double *cosines, double *restrict x) {
    int64_t size = n / 2 + 1;
    double c[2 * TILE];
    for (int64_t j = 0; j < count; j++)
        for (int64_t k = 0; k < size; k += TILE) {
            look_up(cosines, n, z[j], k, TILE, c, c + TILE);
            int64_t count = least(TILE, size - k);
            LANES(i, count) {
                pair term = loose_times(load(c, TILE, i), beta[j]);
                store(x, size, k + i, add(load(x, size, k + i), term));
            }
        }
}

/* Replace x by F(x) - 1, times the point's multiplicity. */
void excess(int64_t n, int64_t shifted, double *x) {
    int64_t size = n / 2 + 1;
    for (int64_t k = 0; k < size; k++) {
        pair y = load(x, size, k);
        if (!shifted) y = multiply(y, y);
        store(x, size, k, times(divide(y, subtract(exact(1), y)), multiplicity(k, n)));
    }
}

/* 1 / (1 - sign (x + beta cos t)) = (1 + 2 sum of r^m cos mt) / d. Write r and r / d for a tile.
   The harmonics m and m + n agree on a lattice, so those above n are summed into the first n. */
INLINE void begin(int64_t n, int64_t first, int64_t count, double sign, double beta,
                  const double *restrict x, double *restrict ratio, double *restrict term) {
    LANES(i, count) {
        pair a = subtract(exact(1), loose_times(load(x, n / 2 + 1, first + i), sign));
        pair d = root(multiply(subtract(a, exact(beta)), add(a, exact(beta))));
        pair r = divide(exact(sign * beta), add(a, d));
        store(ratio, TILE, i, r);
        store(term, TILE, i, divide(r, d));
    }
    for (int64_t i = 0; i < count; i++) {
        pair t = times(load(term, TILE, i), multiplicity(first + i, n));
        if (n * (1 - fabs(ratio[i])) < 80)
            t = divide(t, subtract(exact(1), power(load(ratio, TILE, i), n)));
        store(term, TILE, i, t);
    }
}

/* Add to g such that the sum of F(x[k] + beta cos(2 pi k z / n)) over all n points is a constant
   plus (2 if `shifted`) the sum of g[k] cos(2 pi k z / n): harmonic m of point k lands on m k. */
void harmonics(int64_t n, int64_t shifted, double beta, const double *x, double *restrict g) {
    int64_t size = n / 2 + 1;
    for (int64_t first = 0; first < size; first += TILE) {
        int64_t count = least(TILE, size - first), at[TILE] = {0}, folded[TILE];
        double ratio[2][2 * TILE] = {{0}}, term[2][2 * TILE] = {{0}}, sum[2 * TILE];
        begin(n, first, count, 1, beta, x, ratio[0], term[0]);
        if (!shifted) begin(n, first, count, -1, beta, x, ratio[1], term[1]);
        for (int64_t m = 1, alive = 1; m <= n && alive; m++) {
            alive = 0;
            for (int64_t i = 0; i < TILE; i++) {
                pair plus = load(term[0], TILE, i), minus = load(term[1], TILE, i);
                store(sum, TILE, i, add(plus, minus));
                plus = multiply(plus, load(ratio[0], TILE, i));
                minus = multiply(minus, load(ratio[1], TILE, i));
                store(term[0], TILE, i, plus);
                store(term[1], TILE, i, minus);
                alive += fabs(plus.hi) + fabs(minus.hi) > 0x1p-106 * beta;
                at[i] += first + i;
                at[i] -= at[i] >= n ? n : 0;
                folded[i] = least(at[i], n - at[i]);
            }
            for (int64_t i = 0; i < count; i++)
                store(g, size, folded[i], add(load(g, size, folded[i]), load(sum, TILE, i)));
        }
    }
}

/* I0(a) - 1, by its power series. */
static pair bessel_excess(pair a) {
    pair square = times(multiply(a, a), 0.25), term = square, sum = square;
    for (double k = 2; term.hi > 0x1p-110 * sum.hi; k++) {
        term = multiply(term, divide(square, exact(k * k)));
        sum = add(sum, term);
    }
    return sum;
}

/* I0(a) / e^a for a > 40, by its asymptotic series, whose least term is about e^(-2a). */
static pair bessel_scaled(pair a) {
    pair term = exact(1), sum = term;
    for (double k = 1; k < 80 && term.hi > 0x1p-110; k++) {
        term = divide(times(term, (2 * k - 1) * (2 * k - 1)), times(a, 8 * k));
        sum = add(sum, term);
    }
    return divide(sum, root(multiply(TWO_PI, a)));
}

/* e^-t (product of I0(t beta_j) - 1), the product being e^shift factor (1 + rest). */
static pair integrand(pair t, int64_t dims, const double *beta) {
    pair shift = exact(0), factor = exact(1), rest = exact(0);
    int large = 0, twos;
    for (int64_t j = dims - 1; j >= 0; j--) {
        pair a = times(t, beta[j]);
        if (a.hi > 40) {
            shift = add(shift, a), factor = multiply(factor, bessel_scaled(a));
        } else {
            pair f = bessel_excess(a);
            rest = add(rest, add(f, multiply(rest, f)));
            if (rest.hi < 1e100) continue;
            factor = multiply(factor, rest), rest = exact(0);
        }
        frexp(factor.hi, &twos);
        factor = times(factor, ldexp(1, -twos)), shift = add(shift, times(LN2, twos)), large = 1;
    }
    pair decay = exponential(negative(t));
    if (!large) return multiply(decay, rest);
    pair product = multiply(factor, add(exact(1), rest));
    return subtract(multiply(exponential(subtract(shift, t)), product), decay);
}

/* I[F] - 1, by the trapezoidal rule in u, where t = exp(u - e^-u) runs up to `end`. */
void integral(int64_t dims, const double *beta, double end, double *result) {
    const double step = 3.0 / 32;
    pair sum = exact(0), t = exact(0);
    for (double u = -38 * step; t.hi < end; u += step) {
        pair e = exponential(exact(-u));
        t = exponential(subtract(exact(u), e));
        sum = add(sum, multiply(integrand(t, dims, beta), multiply(t, add(exact(1), e))));
    }
    store(result, 1, 0, times(sum, step));
}
