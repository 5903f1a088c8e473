/* Assembly for a = median exp(g): from the modes to g, to each cell's polynomial, to the edges. */
#include "cofactors.h"

enum { RUN = 512, GROUP = BYTES == 64 ? 8 : 4 }; /* sites and terms that are taken together */
enum { TILE = 64, CHAINS = BYTES == 64 ? 8 : 4 }; /* and points, and registers */

typedef int64_t vi __attribute__((vector_size(BYTES)));
typedef uint64_t vu __attribute__((vector_size(BYTES)));

INLINE void add_terms(const int count, int64_t sites, int64_t stride, const double *table,
                      const doubles *theta, doubles *restrict g) {
    for (int half = 0; half < ND; half += 2) {
        vd factor[GROUP][2];
        UNROLLED(j, count) UNROLLED(k, 2) factor[j][k] = theta[j][half + k];
        for (int64_t i = 0; i < sites; i++) {
            __builtin_prefetch(table + (count + i % count) * stride + i);
            UNROLLED(k, 2) {
                vd sum = g[i][half + k];
                UNROLLED(j, count) sum += table[j * stride + i] * factor[j][k];
                g[i][half + k] = sum;
            }
        }
    }
}

/* g[i] += Σ_j table[j][i] theta[j], over the first `terms` rows */
void combine(doubles *restrict g, const doubles *theta, int64_t terms, int64_t sites,
             const double *table) {
    for (int64_t first = 0; first < sites; first += RUN) {
        int64_t run = sites - first < RUN ? sites - first : RUN, j = 0;
        for (; j + GROUP <= terms; j += GROUP)
            add_terms(GROUP, run, sites, table + j * sites + first, theta + j, g + first);
        for (; j < terms; j++)
            add_terms(1, run, sites, table + j * sites + first, theta + j, g + first);
    }
}

/* x ← exp x = 2^n exp r, with |r| ≤ ½ log 2, by Taylor's polynomial. It is NaN for |x| > 700.
   Each step waits for the last, so CHAINS registers take it together. */
INLINE void exponentials(vd *x) {
    static const double factorials[] = {479001600, 39916800, 3628800, 362880, 40320, 5040, 720,
                                        120,       24,       6,       2,      1,     1};
    const double shift = 0x1.8p52; /* adding it rounds to an integer, in the lowest bits */
    vd n[CHAINS], r[CHAINS], sum[CHAINS];
    UNROLLED(k, CHAINS) n[k] = x[k] * 0x1.71547652b82fep0 + shift;
    UNROLLED(k, CHAINS) r[k] = x[k] - (n[k] - shift) * 0x1.62e42feep-1;
    UNROLLED(k, CHAINS) r[k] -= (n[k] - shift) * 0x1.a39ef35793c76p-33;
    UNROLLED(k, CHAINS) sum[k] = 1 / factorials[0] - (vd){0};
    UNROLLED(t, 12) UNROLLED(k, CHAINS) sum[k] = sum[k] * r[k] + 1 / factorials[t + 1];
    UNROLLED(k, CHAINS) sum[k] *= (vd)(((vu)n[k] + 1023) << 52);
    UNROLLED(k, CHAINS) x[k] = (vd)((vi)sum[k] | (vi)(x[k] * x[k] > 490000.0));
}

#define POINTS                                                                                    \
    int64_t points, const double *matrix, int64_t medians, int64_t polynomials,                   \
        const double *projection, const doubles *g, doubles *restrict a, doubles *restrict out,   \
        int64_t cells, const int32_t *site, const double *median

INLINE void project_cells(const int64_t width, POINTS) {
    for (int64_t first = 0, most = TILE / points + 1; first < cells; first += most) {
        int64_t count = cells - first < most ? cells - first : most;
        if (!width) memcpy(a, g + first * points, count * points * sizeof *a);
        else for (int64_t c = 0; c < count; c++, site += width)
            for (int64_t q = 0; q < points; q++) {
                doubles sum = {0};
                for (int64_t n = 0; n < width; n++)
                    EACH(k) sum[k] += matrix[q * width + n] * g[site[n]][k];
                EACH(k) a[c * points + q][k] = sum[k];
            }
        for (int64_t i = 0; i < count * points * ND; i += CHAINS) exponentials((vd *)a + i);
        for (int64_t c = 0; c < count; c++, median += medians)
            for (int64_t p = 0; p < polynomials; p++, out++) {
                doubles sum = {0};
                for (int64_t q = 0; q < points; q++) {
                    double factor = projection[q * polynomials + p] * median[medians > 1 ? q : 0];
                    EACH(k) sum[k] += factor * a[c * points + q][k];
                }
                EACH(k) (*out)[k] = sum[k];
            }
    }
}

/* out[c][p] = Σ_q projection[q][p] median[c][q] exp(g at point q of cell c).

   With `width` sites in a cell, that g is Σ_n matrix[q][n] g[site[c][n]]. With none, it is
   g[c points + q]. `medians` is `points`, or 1. `a` is work space of points + 2 TILE rows. */
void project(int64_t width, POINTS) {
#define ALL points, matrix, medians, polynomials, projection, g, a, out, cells, site, median
    if (width == 3) project_cells(3, ALL);
    else if (width == 4) project_cells(4, ALL);
    else project_cells(width, ALL);
}

/* out[c][p][n] += projected[c][p] Σ_f weights[c][n][f] factor[f] */
void weigh(int64_t polynomials, int64_t entries, const doubles *projected, doubles *restrict out,
           int64_t factors, const doubles *factor, int64_t cells, const double *weights) {
    for (int64_t c = 0; c < cells; c++, projected += polynomials, out += polynomials * entries)
        for (int64_t n = 0; n < entries; n++, weights += factors) {
            doubles sum = {0};
            for (int64_t f = 0; f < factors; f++) EACH(k) sum[k] += weights[f] * factor[f][k];
            for (int64_t p = 0; p < polynomials; p++)
                EACH(k) out[p * entries + n][k] += sum[k] * projected[p][k];
        }
}

/* The form's own rule: `values` of the polynomials times its weights, [r][p], and the reference
   gradients of the geometry's basis, [r][d][n], and of the element's, [r][d][i]. */
#define RULE const double *values, const double *shape, const double *slopes
#define WORK double *restrict gradient, doubles *restrict a
#define CELLS                                                                                     \
    const double *x, const doubles *coefficient, int64_t cells, const int32_t *node,              \
        const int32_t *edge, doubles *restrict weight

INLINE void scatter(const int d, const int64_t points, const int64_t polynomials,
                    const int64_t nodes, const int64_t dofs, const int64_t entries,
                    const int64_t (*index)[2], RULE, WORK, CELLS) {
    const int64_t width = entries ? entries : 1;
    for (int64_t c = 0; c < cells; c++, node += nodes, coefficient += polynomials * width) {
        for (int64_t r = 0; r < points; r++) {
            double J[3][3] = {0}, C[3][3], determinant = 0;
            for (int64_t n = 1; n < nodes; n++) UNROLLED(s, d) UNROLLED(t, d)
                J[s][t] += (x[(int64_t)node[n] * d + s] - x[(int64_t)node[0] * d + s]) *
                           shape[(r * d + t) * nodes + n];
            COFACTORS(d, J, C, determinant);
            for (int64_t i = 0; i < dofs; i++) UNROLLED(s, d) { /* times the determinant */
                double sum = 0;
                UNROLLED(t, d) sum += C[s][t] * slopes[(r * d + t) * dofs + i];
                gradient[(i * points + r) * d + s] = sum;
            }
            for (int64_t n = 0; n < width; n++) {
                doubles sum = {0};
                for (int64_t p = 0; p < polynomials; p++)
                    EACH(k) sum[k] += values[r * polynomials + p] * coefficient[p * width + n][k];
                EACH(k) a[r * width + n][k] = sum[k] * (1 / __builtin_fabs(determinant));
            }
        }
        for (int64_t i = 0; i < dofs; i++)
            for (int64_t j = i + 1; j < dofs; j++, edge++) {
                if (*edge < 0) continue;
                const double *u = gradient + i * points * d, *v = gradient + j * points * d;
                doubles sum = {0};
                for (int64_t r = 0; r < points; r++, u += d, v += d)
                    for (int64_t n = 0; n < width; n++) {
                        double dot = 0;
                        if (entries) {
                            int64_t s = index[n][0], t = index[n][1];
                            dot = s < t ? u[s] * v[t] + u[t] * v[s] : u[s] * v[s];
                        } else UNROLLED(s, d) dot += u[s] * v[s];
                        EACH(k) sum[k] += dot * a[r * width + n][k];
                    }
                EACH(k) weight[*edge][k] -= sum[k];
            }
    }
}

/* weight[edge[c][(i, j)]] -= ∫ a ∇φ_i·∇φ_j over cell c, for i < j, unless that edge is -1.
   With `entries`, a is a symmetric matrix with that many, at the rows and columns `index`.
   `gradient` is work space for dofs × points × d numbers, and `a` for the points × entries. */
void stiffness(int64_t d, int64_t points, int64_t polynomials, int64_t nodes, int64_t dofs,
               int64_t entries, const int64_t (*index)[2], RULE, WORK, CELLS) {
#define REST index, values, shape, slopes, gradient, a, x, coefficient, cells, node, edge, weight
    if (entries && d == 2 && points == 1) scatter(2, 1, 1, 3, 3, entries, REST);
    else if (entries && d == 2) scatter(2, points, polynomials, nodes, dofs, entries, REST);
    else if (entries && d == 3) scatter(3, points, polynomials, nodes, dofs, entries, REST);
    else if (d == 1) scatter(1, points, polynomials, nodes, dofs, 0, REST);
    else if (d == 2 && points == 1) scatter(2, 1, 1, 3, 3, 0, REST);
    else if (d == 2) scatter(2, points, polynomials, nodes, dofs, 0, REST);
    else if (points == 1) scatter(3, 1, 1, 4, 4, 0, REST);
    else scatter(3, points, polynomials, nodes, dofs, 0, REST);
}
