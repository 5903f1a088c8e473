/* One level of a multigrid cycle with a matrix for each sample. P interpolates, and R = Pᵀ. */
#include "lanes.h"

/* The coarse matrices R A P. The last four arrays are work space of n, cn, n and n entries. */
void galerkin(GRAPH, const doubles *d, const doubles *weight, SPARSE(R), SPARSE(P), int64_t cn,
              const int32_t *cstart, const int32_t *ccolumn, const int32_t *cedge,
              doubles *restrict cd, doubles *restrict cweight, doubles *restrict fine,
              doubles *restrict coarse, int32_t *touched, int32_t *seen) {
    memset(seen, -1, n * sizeof *seen);
    memset(fine, 0, n * sizeof *fine);
    memset(coarse, 0, cn * sizeof *coarse);
    for (int32_t I = 0; I < cn; I++) {
        int32_t count = 0;
        for (int32_t r = Rstart[I]; r < Rstart[I + 1]; r++) {
            int32_t i = Rcolumn[r];
            if (seen[i] != I) seen[i] = I, touched[count++] = i;
            EACH(k) fine[i][k] += Rvalue[r] * d[i][k];
            ROW(e, i) {
                int32_t j = column[e];
                if (j >= n) continue;
                if (seen[j] != I) seen[j] = I, touched[count++] = j;
                EACH(k) fine[j][k] -= Rvalue[r] * weight[edge[e]][k];
            }
        }
        for (int32_t t = 0; t < count; t++) {
            int32_t j = touched[t];
            for (int32_t p = Pstart[j + 1] - 1; p >= Pstart[j] && Pcolumn[p] >= I; p--)
                EACH(k) coarse[Pcolumn[p]][k] += Pvalue[p] * fine[j][k];
            EACH(k) fine[j][k] = (vd){0};
        }
        EACH(k) cd[I][k] = coarse[I][k], coarse[I][k] = (vd){0};
        for (int32_t e = cstart[I]; e < cstart[I + 1]; e++)
            if (ccolumn[e] > I)
                EACH(k) cweight[cedge[e]][k] = -coarse[ccolumn[e]][k], coarse[ccolumn[e]][k] = (vd){0};
    }
}

/* A forward Gauss–Seidel sweep on A z = r from z = 0, which leaves the residual in `rest`.
   Columns ascend within a row. */
void presmooth(GRAPH, const doubles *d, const doubles *weight, const doubles *r,
               doubles *restrict z, doubles *restrict rest) {
    for (int64_t i = 0; i < n; i++) {
        doubles sum;
        int32_t e, end = start[i + 1];
        EACH(k) sum[k] = r[i][k];
        for (e = start[i]; e < end && column[e] < i; e++)
            EACH(k) sum[k] += weight[edge[e]][k] * z[column[e]][k];
        EACH(k) z[i][k] = sum[k] *= 1 / d[i][k], rest[i][k] = (vd){0};
        while (e-- > start[i]) EACH(k) rest[column[e]][k] += weight[edge[e]][k] * sum[k];
    }
}

/* z += P correction, then a backward sweep. */
void postsmooth(GRAPH, const doubles *d, const doubles *weight, const doubles *r, SPARSE(P),
                const doubles *correction, doubles *restrict z) {
    for (int64_t i = 0; i < n; i++) {
        doubles sum;
        EACH(k) sum[k] = z[i][k];
        for (int32_t p = Pstart[i]; p < Pstart[i + 1]; p++)
            EACH(k) sum[k] += Pvalue[p] * correction[Pcolumn[p]][k];
        EACH(k) z[i][k] = sum[k];
    }
    for (int64_t i = n - 1; i >= 0; i--) {
        doubles sum;
        EACH(k) sum[k] = r[i][k];
        ROW(e, i) if (column[e] < n) EACH(k) sum[k] += weight[edge[e]][k] * z[column[e]][k];
        EACH(k) z[i][k] = sum[k] * (1 / d[i][k]);
    }
}
