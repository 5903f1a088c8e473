/* Assembly at quadrature points, on cells whose nodes move from sample to sample. */
#include "cofactors.h"

enum { ROWS = BYTES == 64 ? 4 : BYTES == 32 ? 2 : 1 }; /* whose sums fit the registers */

enum { EARLY = 4 }; /* cells, whose rows are fetched early: they lie in no simple order */

typedef double vu __attribute__((vector_size(BYTES), aligned(8)));
typedef vu unaligned[ND]; /* `doubles` wherever NumPy has put them */

/* Values at the points of cells, which are `across` apart from cell to cell and `along` apart from
   point to point. Either is 0 where they do not change. */
#define VALUES(a) const unaligned *a, int64_t a##across, int64_t a##along

INLINE void some_rows(const int count, int64_t inner, const double *table, const doubles *in,
                      doubles *restrict out) {
    doubles sum[ROWS] = {0};
    for (int64_t i = 0; i < inner; i++)
        UNROLLED(r, count) EACH(k) sum[r][k] += table[r * inner + i] * in[i][k];
    UNROLLED(r, count) EACH(k) out[r][k] = sum[r][k];
}

/* out[r] = Σ_i table[r][i] in[i] */
INLINE void contract(int64_t rows, int64_t inner, const double *table, const doubles *in,
                     doubles *restrict out) {
    int64_t r = 0;
    for (; r + ROWS <= rows; r += ROWS) some_rows(ROWS, inner, table + r * inner, in, out + r);
    if (ROWS == 4 && rows - r == 3) some_rows(ROWS - 1, inner, table + r * inner, in, out + r);
    else for (; r < rows; r++) some_rows(1, inner, table + r * inner, in, out + r);
}

/* out[index[r]] += Σ_i table[r][i] in[i], unless that index is -1 */
INLINE void scatter(int64_t rows, int64_t inner, const double *table, const doubles *in,
                    doubles *restrict sums, const int32_t *index, doubles *restrict out) {
    contract(rows, inner, table, in, sums);
    for (int64_t r = 0; r < rows; r++)
        if (index[r] >= 0) EACH(k) out[index[r]][k] += sums[r][k];
}

/* Return sign · det J, and set G to the upper triangle of a J⁻¹ K J⁻ᵀ times that, in part k of the
   samples. J[s][t] is slopes[s * stride + t], and K is an upper triangle too, or the identity. */
INLINE vd metric(const int d, const int k, const doubles *slopes, int64_t stride, double sign,
                 vd a, const unaligned *K, doubles *restrict G) {
    vd J[3][3], C[3][3], KC[3][3], volume = {0};
    UNROLLED(s, d) UNROLLED(t, d) J[s][t] = slopes[s * stride + t][k];
    COFACTORS(d, J, C, volume);
    volume *= sign, a /= volume;
    UNROLLED(s, d) UNROLLED(t, d) KC[s][t] = K ? (vd){0} : C[s][t];
    int entry = 0;
    if (K) UNROLLED(s, d) UNROLLED(r, d) if (r >= s) {
        UNROLLED(t, d) KC[s][t] += K[entry][k] * C[r][t];
        if (r > s) UNROLLED(t, d) KC[r][t] += K[entry][k] * C[s][t];
        entry++;
    }
    UNROLLED(t, d) UNROLLED(r, d) if (r >= t) {
        vd sum = {0};
        UNROLLED(s, d) sum += C[s][t] * KC[s][r];
        (*G++)[k] = a * sum;
    }
    return volume;
}

/* `shape` is the basis of the map and its derivatives, [q][1 + d][n]. `products` holds the weighted
   products of the element's reference gradients, [pair of dofs][q][entry of G]. */
#define RULE                                                                                      \
    int64_t points, int64_t nodes, int64_t pairs, const double *shape, const double *products,    \
        doubles *restrict work, doubles *restrict x, doubles *restrict volume
#define CELLS                                                                                     \
    int64_t sites, const doubles *position, int64_t cells, const int32_t *site,                   \
        const double *sign, VALUES(a), VALUES(K), const int32_t *edge, doubles *restrict weight

INLINE void integrate(const int d, const int64_t points, const int64_t nodes, const int64_t pairs,
                      const double *shape, const double *products, doubles *restrict work,
                      doubles *restrict x, doubles *restrict volume, CELLS) {
    const int64_t rows = points * (1 + d), entries = d * (d + 1) / 2;
    doubles *image = work + nodes, *G = image + d * rows, *sums = G + points * entries;
    for (int64_t c = 0; c < cells; c++, site += nodes, edge += pairs) {
        if (c + EARLY < cells) {
            UNROLLED(s, d) for (int64_t n = 0; n < nodes; n++)
                FETCH(position[s * sites + site[EARLY * nodes + n]]);
            for (int64_t e = 0; e < pairs; e++) FETCH(weight[edge[EARLY * pairs + e]]);
        }
        UNROLLED(s, d) { /* from the first node, as coordinates can dwarf the size of a cell */
            const doubles *axis = position + s * sites, *origin = axis + site[0];
            for (int64_t n = 0; n < nodes; n++) EACH(k) work[n][k] = axis[site[n]][k] - (*origin)[k];
            contract(rows, nodes, shape, work, image + s * rows);
            for (int64_t q = 0; q < points; q++) EACH(k)
                x[(s * cells + c) * points + q][k] = (*origin)[k] + image[s * rows + q * (1 + d)][k];
        }
        for (int64_t q = 0; q < points; q++) EACH(k)
            volume[c * points + q][k] = metric(
                d, k, image + q * (1 + d) + 1, rows, sign[c], a[c * aacross + q * aalong][k],
                K ? K + c * Kacross + q * Kalong : K, G + q * entries);
        scatter(pairs, points * entries, products, G, sums, edge, weight);
    }
}

/* weight[edge[c][pair]] += Σ products · G in cell c, whose nodes lie at position[s][site[c][n]].
   Set x[s][c][q] to the images of its points, and volume[c][q] to sign[c] · det J there.
   `work` has nodes + pairs + 18 · points rows. */
void stiffness(int64_t d, RULE, CELLS) {
#define REST                                                                                      \
    shape, products, work, x, volume, sites, position, cells, site, sign, a, aacross, aalong, K,  \
        Kacross, Kalong, edge, weight
    if (d == 1) integrate(1, points, nodes, pairs, REST);
    else if (d == 3) integrate(3, points, nodes, pairs, REST);
    else if (points == 3 && nodes == 6 && pairs == 3) integrate(2, 3, 6, 3, REST);
    else integrate(2, points, nodes, pairs, REST);
}

#define MOMENTS                                                                                   \
    const double *table, doubles *restrict work, const unaligned *volume, int64_t cells,          \
        VALUES(f), const int32_t *index, doubles *restrict out

INLINE void add_moments(const int64_t rows, const int64_t points, MOMENTS) {
    for (int64_t c = 0; c < cells; c++, volume += points, index += rows) {
        for (int64_t q = 0; q < points; q++)
            EACH(k) work[q][k] = f[c * facross + q * falong][k] * volume[q][k];
        scatter(rows, points, table, work, work + points, index, out);
    }
}

/* out[index[c][r]] += Σ_q table[r][q] f[c][q] volume[c][q]. `work` has points + rows rows. */
void moments(int64_t rows, int64_t points, MOMENTS) {
    doubles few[6]; /* which the compiler can keep in registers */
    if (rows != 3 || points != 3)
        add_moments(rows, points, table, work, volume, cells, f, facross, falong, index, out);
    else add_moments(3, 3, table, few, volume, cells, f, facross, falong, index, out);
}
