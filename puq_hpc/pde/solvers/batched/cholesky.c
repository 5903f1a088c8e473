/* One sparse Cholesky factor, whose triangular solves run over a whole batch. */
#include "lanes.h"

typedef double quad __attribute__((vector_size(BYTES > 16 ? 32 : 16), aligned(8)));

#define T double
#define PART quad
#define SQRT __builtin_sqrt
#define STRIDE 1
#define S float
#define V vf
#define N NF
#include "panels.h"

void factorise_one(GRAPH, PANELS, const int32_t *order, const int32_t *place, const double *d,
                   const double *weight, double *values, int32_t *work) {
    factorise(n, start, column, edge, panels, first, top, row, offset, order, place, d, weight,
              values, work);
}

/* r -= alpha q, and y = scale r in the factor's order */
void gather(int64_t n, const int32_t *place, const floats *scale, const doubles alpha,
            const doubles *q, doubles *restrict r, floats *restrict y) {
    for (int64_t i = 0; i < n; i++) {
        if (i + AHEAD < n) FETCH(y[place[i + AHEAD]]);
        FETCH_PAST(q[i]);
        FETCH_PAST(r[i]);
        FETCH_PAST(scale[i]);
        EACH(k) y[place[i]][k] = scale[i][k] * NARROW(r[i][k] -= alpha[k] * q[i][k]);
    }
}

/* y ← L⁻¹ y, and rz = y·y, which is already r·M⁻¹r. If x is given, x += unit alpha p as well: that
   only waits for memory, and so costs little beside the arithmetic here. */
void forward(PANELS, const float *values, packed *y, doubles rz, const doubles alpha,
             const doubles unit, const floats *p, doubles *restrict x) {
    doubles dot = {0}, length;
    EACH(k) length[k] = alpha[k] * unit[k];
    for (int64_t J = 0; J < panels; J++) {
        PANEL(down, values, y);
        for (int64_t i = first[J], end = first[J + 1]; i < end; i++) {
            EACH(k) dot[k] += WIDEN(((floats *)y)[i][k]) * WIDEN(((floats *)y)[i][k]);
            if (!x) continue;
            FETCH_PAST(x[i]);
            FETCH_PAST(p[i]);
            EACH(k) x[i][k] += length[k] * WIDEN(p[i][k]);
        }
    }
    EACH(k) rz[k] = dot[k];
}

/* y ← L⁻ᵀ y */
void backward(PANELS, const float *values, packed *y) {
    for (int64_t J = panels - 1; J >= 0; J--) PANEL(up, values, y);
}

/* p = scale y + beta p */
void scatter(int64_t n, const int32_t *place, const packed *scale, const packed *y,
             const doubles beta, packed *restrict p) {
    union { floats halves; packed whole; } b;
    EACH(k) b.halves[k] = NARROW(beta[k]);
    for (int64_t i = 0; i < n; i++) {
        if (i + AHEAD < n) FETCH(y[place[i + AHEAD]]);
        UNROLLED(k, NF) p[i][k] = scale[i][k] * y[place[i]][k] + b.whole[k] * p[i][k];
    }
}
