/* Assembly, the vector work of conjugate gradients, and the quantities. */
#include "lanes.h"

enum { BLOCK = 8, TILE = BYTES == 64 ? 8 : 4 }; /* TILE × 2 sums fit the registers */

/* out[to[k]] += value[k] x[from[k]] */
void scatter_add(int64_t count, const int32_t *to, const int32_t *from, const double *value,
                 const double *x, double *out) {
    for (int64_t k = 0; k < count; k++) out[to[k]] += value[k] * x[from[k]];
}

/* table[e / BLOCK][j][e % BLOCK] = scale weight[e], and 0 past the last edge */
void tabulate(int64_t edges, int64_t terms, double scale, double *restrict table, int64_t j,
              const double *weight) {
    for (table += j * BLOCK; edges >= BLOCK; edges -= BLOCK, weight += BLOCK) {
        __builtin_prefetch(table + 24 * terms * BLOCK, 1, 2);
        UNROLLED(t, BLOCK) table[t] = scale * weight[t];
        table += terms * BLOCK;
    }
    for (int t = 0; edges && t < BLOCK; t++) table[t] = t < edges ? scale * weight[t] : 0;
}

/* weight[e] = Σ_j table[e / BLOCK][j][e % BLOCK] theta[j], over the first *used of `terms` */
void assemble(int64_t blocks, int64_t terms, const int64_t *used, const double *table,
              const doubles *theta, doubles *restrict weight) {
    for (int64_t b = 0; b < blocks; b++, table += terms * BLOCK, weight += BLOCK)
        for (int first = 0; first < BLOCK; first += TILE)
            for (int half = 0; half < ND; half += 2) {
                vd sum[TILE][2] = {0};
                for (int64_t j = 0, count = *used; j < count; j++) {
                    /* The table is read once, and is not to push the batch out of the cache. */
                    __builtin_prefetch(table + (j + 32) * BLOCK, 0, 0);
                    UNROLLED(t, TILE) UNROLLED(k, 2)
                        sum[t][k] += table[j * BLOCK + first + t] * theta[j][half + k];
                }
                UNROLLED(t, TILE) UNROLLED(k, 2) weight[first + t][half + k] = sum[t][k];
            }
}

/* r = (b - A x) / unit. Rows sum to zero, and differences of x lose no digits to its offset.
   If they are given, scale = diagonal^(-1/2), and y[place] = scale r. */
void residual(GRAPH, const doubles *weight, const doubles *b, const doubles *x, const doubles unit,
              doubles *restrict r, int64_t rescale, floats *restrict scale, const int32_t *place,
              floats *restrict y) {
    doubles gain;
    EACH(k) gain[k] = 1 / unit[k];
    for (int64_t i = 0; i < n; i++) {
        doubles sum, d = {0};
        FETCH_PAST(b[i]);
        FETCH_PAST(r[i]);
        EACH(k) sum[k] = b[i][k];
        ROW(e, i) {
            FETCH_PAST(weight[edge[e]]);
            FETCH_PAST(x[column[e]]);
            EACH(k) d[k] += weight[edge[e]][k];
            EACH(k) sum[k] -= weight[edge[e]][k] * (x[i][k] - x[column[e]][k]);
        }
        EACH(k) r[i][k] = sum[k] *= gain[k];
        if (!y) continue;
        FETCH_PAST(scale[i]);
        if (i + AHEAD < n) FETCH(y[place[i + AHEAD]]);
        if (rescale) EACH(k) scale[i][k] = 1 / NARROW(ROOT(d[k]));
        EACH(k) y[place[i]][k] = scale[i][k] * NARROW(sum[k]);
    }
}

void diagonal(GRAPH, const doubles *weight, doubles *restrict d) {
    for (int64_t i = 0; i < n; i++) {
        doubles sum = {0};
        ROW(e, i) EACH(k) sum[k] += weight[edge[e]][k];
        EACH(k) d[i][k] = sum[k];
    }
}

/* q = A p and pq = p·q. Any direction is valid, so p may be rounded; q must then be exact. */
void product(GRAPH, const doubles *weight, const floats *p, doubles *restrict q, doubles pq) {
    doubles dot = {0};
    for (int64_t i = 0; i < n; i++) {
        doubles own, sum = {0};
        FETCH_PAST(q[i]);
        FETCH(p[i + 4 * AHEAD]); /* further, as earlier rows have it for a neighbour */
        EACH(k) own[k] = WIDEN(p[i][k]);
        ROW(e, i) {
            FETCH_PAST(weight[edge[e]]);
            EACH(k) sum[k] += weight[edge[e]][k] * (own[k] - WIDEN(p[column[e]][k]));
        }
        EACH(k) q[i][k] = sum[k], dot[k] += own[k] * sum[k];
    }
    EACH(k) pq[k] = dot[k];
}

#define STATE uint8_t *unsolved, const double *rz, double *aim, double *inverse

/* Let go of the samples that have reached their aim, and return whether any is left. */
int test(STATE, double *beta) {
    int left = 0;
    for (int l = 0; l < LANES; l++) {
        left |= unsolved[l] &= !(__builtin_fabs(rz[l]) <= aim[l]); /* or NaN */
        beta[l] = unsolved[l] ? rz[l] * inverse[l] : 0;
    }
    return left;
}

/* Set the steps' lengths, and lower the aims to goal / alpha. A sample that breaks down is let go,
   so that no other's outcome depends on it. Return whether every pq is finite. */
int lengths(STATE, const double *pq, const double *goal, uint8_t *broken, double *alpha) {
    int finite = 1;
    for (int l = 0; l < LANES; l++) {
        finite &= !!__builtin_isfinite(pq[l]);
        if (unsolved[l] && !(pq[l] > 0 && rz[l] > 0)) broken[l] = 1, unsolved[l] = 0;
        alpha[l] = unsolved[l] ? rz[l] / pq[l] : 0;
        inverse[l] = unsolved[l] ? 1 / rz[l] : 0;
        if (alpha[l] > 1 && goal[l] / alpha[l] < aim[l]) aim[l] = goal[l] / alpha[l];
    }
    return finite;
}

/* x += unit alpha p and r -= alpha q */
void step(int64_t n, const doubles alpha, const doubles unit, const floats *p, const doubles *q,
          doubles *restrict x, doubles *restrict r) {
    doubles a, c;
    EACH(k) a[k] = alpha[k], c[k] = alpha[k] * unit[k];
    for (int64_t i = 0; i < n; i++)
        EACH(k) x[i][k] += c[k] * WIDEN(p[i][k]), r[i][k] -= a[k] * q[i][k];
}

/* p = z + beta p */
void direction(int64_t n, const doubles beta, const doubles *z, floats *restrict p) {
    for (int64_t i = 0; i < n; i++) EACH(k) p[i][k] = NARROW(z[i][k] + beta[k] * WIDEN(p[i][k]));
}

void inner(int64_t n, const doubles *r, const doubles *z, doubles rz) {
    doubles dot = {0};
    for (int64_t i = 0; i < n; i++) EACH(k) dot[k] += r[i][k] * z[i][k];
    EACH(k) rz[k] = dot[k];
}

/* The start of a solve: x[i] = u[i] + Σ_j slope[i][j] theta[j] */
void predict(int64_t n, const double *u, int64_t terms, const double *slope, const doubles *theta,
             doubles *restrict x) {
    for (int64_t i = 0; i < n; i++, slope += terms) {
        doubles sum = {0};
        for (int64_t j = 0; j < terms; j++) EACH(k) sum[k] += slope[j] * theta[j][k];
        EACH(k) x[i][k] = u[i] + sum[k];
    }
}

/* out = M x. Long rows are summed in pieces, which keeps the rounding error small. */
void multiply(int64_t rows, SPARSE(M), const doubles *x, doubles *restrict out) {
    for (int64_t i = 0; i < rows; i++) {
        doubles total = {0};
        for (int32_t e = Mstart[i], end = Mstart[i + 1]; e < end;) {
            doubles sum = {0};
            for (int32_t stop = end - e < 256 ? end : e + 256; e < stop; e++)
                EACH(k) sum[k] += Mvalue[e] * x[Mcolumn[e]][k];
            EACH(k) total[k] += sum[k];
        }
        EACH(k) out[i][k] = total[k];
    }
}

/* out += M x */
void accumulate(int64_t rows, SPARSE(M), const doubles *x, doubles *restrict out) {
    for (int64_t i = 0; i < rows; i++)
        for (int32_t e = Mstart[i]; e < Mstart[i + 1]; e++)
            EACH(k) out[i][k] += Mvalue[e] * x[Mcolumn[e]][k];
}

/* The sums of d and d² over the samples where `live` is 1, for d = M x - centre. */
void moments(int64_t rows, SPARSE(M), const doubles *x, const double *centre, const doubles live,
             double *restrict sums) {
    for (int64_t i = 0; i < rows; i++) {
        doubles d = {0};
        vd first = {0}, second = {0};
        for (int32_t e = Mstart[i]; e < Mstart[i + 1]; e++)
            EACH(k) d[k] += Mvalue[e] * x[Mcolumn[e]][k];
        EACH(k) d[k] = (d[k] - centre[i]) * live[k], first += d[k], second += d[k] * d[k];
        double one = 0, two = 0;
        UNROLLED(l, BYTES / 8) one += first[l], two += second[l];
        sums[i] = one, sums[rows + i] = two;
    }
}

/* out = xᵀ A x, over all edges, those between Dirichlet nodes too */
void energy(int64_t edges, const int32_t (*ends)[2], const doubles *weight, const doubles *x,
            doubles out) {
    doubles sum = {0};
    for (int64_t e = 0; e < edges; e++) EACH(k) {
        vd jump = x[ends[e][0]][k] - x[ends[e][1]][k];
        sum[k] += weight[e][k] * jump * jump;
    }
    EACH(k) out[k] = sum[k];
}
