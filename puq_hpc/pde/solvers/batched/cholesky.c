/* Sparse Cholesky factors whose triangular solves run over a whole batch. panels.h has the layout.
   Unknown order[c] is column c of the factor, and `place` is the inverse of `order`. */
#include "lanes.h"

enum { WIDTH = 4, RUN_BYTES = 400000 };

#define PANELS                                                                                    \
    int64_t panels, const int32_t *first, const int64_t *top, const int32_t *row,                 \
        const int64_t *offset

/* Call f with the width as a constant, so that its loops unroll. */
#define BY_WIDTH(w, f, ...)                                                                       \
    switch (w) {                                                                                  \
    case 1: f(1, __VA_ARGS__); break;                                                             \
    case 2: f(2, __VA_ARGS__); break;                                                             \
    case 3: f(3, __VA_ARGS__); break;                                                             \
    default: f(4, __VA_ARGS__);                                                                   \
    }

typedef double quad __attribute__((vector_size(BYTES > 16 ? 32 : 16), aligned(8)));

#define T double
#define PART quad
#define NAME(x) x##_scalar
#define SQRT __builtin_sqrt
#define STRIDE 1
#include "panels.h"

#define T vd
#define PART vd
#define NAME(x) x##_vector
#define SQRT ROOT
#define STRIDE ND
#include "panels.h"

void factorise_one(GRAPH, PANELS, const int32_t *order, const int32_t *place, const double *d,
                   const double *weight, double *values, int32_t *work) {
    factorise_scalar(n, start, column, edge, panels, first, top, row, offset, order, place, d,
                     weight, values, work);
}

/* One factor for each sample. They are stored, and made, a register of samples at a time. */
void factorise_each(GRAPH, PANELS, const int32_t *order, const int32_t *place, const vd *d,
                    const vd *weight, vd *values, int32_t *work) {
    for (int k = 0; k < ND; k++)
        factorise_vector(n, start, column, edge, panels, first, top, row, offset, order, place,
                         d + k, weight + k, values + k * offset[panels], work);
}

/* Substitution with one panel, for factor entries of type S and N registers V an unknown. */
#define SUBSTITUTIONS(suffix, S, V, N)                                                            \
    INLINE void down_##suffix(const int w, const S *L, const int32_t *rows, int64_t m,            \
                              V(*own)[N], V(*y)[N]) {                                             \
        V v[WIDTH][N];                                                                            \
        UNROLLED(c, w) UNROLLED(k, N) {                                                           \
            V sum = own[c][k];                                                                    \
            UNROLLED(t, c) sum -= L[c * w + t] * v[t][k];                                         \
            own[c][k] = v[c][k] = sum * L[c * w + c];                                             \
        }                                                                                         \
        L += w * w;                                                                               \
        for (int64_t r = 0; r < m; r++, L += w) UNROLLED(k, N) {                                  \
            V sum = y[rows[r]][k];                                                                \
            UNROLLED(c, w) sum -= L[c] * v[c][k];                                                 \
            y[rows[r]][k] = sum;                                                                  \
        }                                                                                         \
    }                                                                                             \
    INLINE void up_##suffix(const int w, const S *L, const int32_t *rows, int64_t m, V(*own)[N],  \
                            V(*y)[N]) {                                                           \
        V v[WIDTH][N];                                                                            \
        UNROLLED(c, w) UNROLLED(k, N) v[c][k] = own[c][k];                                        \
        for (int64_t r = m - 1; r >= 0; r--) /* the rows just finished come last */               \
            UNROLLED(c, w) UNROLLED(k, N) v[c][k] -= L[(w + r) * w + c] * y[rows[r]][k];          \
        UNROLLED(back, w) UNROLLED(k, N) {                                                        \
            const int c = w - 1 - back;                                                           \
            own[c][k] = v[c][k] *= L[c * w + c];                                                  \
            UNROLLED(t, c) v[t][k] -= L[c * w + t] * v[c][k];                                     \
        }                                                                                         \
    }
SUBSTITUTIONS(shared, float, vf, NF)
SUBSTITUTIONS(each, vd, vd, 1)

#define PANEL(f, values, y)                                                                       \
    BY_WIDTH(first[J + 1] - first[J], f, values + offset[J], row + top[J], top[J + 1] - top[J],   \
             y + first[J], y)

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
        PANEL(down_shared, values, y);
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
    for (int64_t J = panels - 1; J >= 0; J--) PANEL(up_shared, values, y);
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

/* z = A⁻¹ r, each sample with its own factor. y holds n registers. */
void solve_each(int64_t n, PANELS, const int32_t *place, const vd *values, const doubles *r,
                doubles *z, vd (*y)[1]) {
    for (int k = 0; k < ND; k++, values += offset[panels]) {
        for (int64_t i = 0; i < n; i++) y[place[i]][0] = r[i][k];
        for (int64_t J = 0; J < panels; J++) PANEL(down_each, values, y);
        for (int64_t J = panels - 1; J >= 0; J--) PANEL(up_each, values, y);
        for (int64_t i = 0; i < n; i++) z[i][k] = y[place[i]][0];
    }
}

/* The elimination tree, by Liu's algorithm. Roots have the parent n. */
void tree(GRAPH, const int32_t *order, const int32_t *place, int32_t *parent, int32_t *highest) {
    for (int32_t c = 0; c < n; c++) {
        parent[c] = highest[c] = n;
        ROW(e, order[c]) if (column[e] < n)
            for (int32_t t = place[column[e]], up; t < c; t = up) {
                up = highest[t], highest[t] = c;
                if (up == n) parent[t] = c;
            }
    }
}

/* Number the tree so that each subtree is one run of columns. `size` holds n + 1 integers. */
void postorder(int64_t n, const int32_t *parent, int32_t *number, int32_t *size) {
    for (int64_t c = 0; c <= n; c++) size[c] = 1;
    for (int64_t c = 0; c < n; c++) size[parent[c]] += size[c];
    size[n] = n;
    for (int64_t c = n - 1; c >= 0; c--) { /* size[c] becomes the end of the room for c's children */
        number[c] = size[parent[c]] - 1;
        size[parent[c]] -= size[c];
        size[c] = number[c];
    }
}

/* Visit every entry below the diagonal. For column t, add one to cursor[t], having stored the row
   at row[cursor[t]] if `row` is given and cursor[t] is not negative. */
void entries(GRAPH, const int32_t *order, const int32_t *place, const int32_t *parent,
             int32_t *seen, int64_t *cursor, int32_t *row) {
    for (int32_t c = 0; c < n; c++) {
        seen[c] = c;
        ROW(e, order[c]) if (column[e] < n)
            for (int32_t t = place[column[e]]; t < c && seen[t] != c; t = parent[t]) {
                seen[t] = c;
                if (!row) cursor[t]++;
                else if (cursor[t] >= 0) row[cursor[t]++] = c;
            }
    }
}

/* Mark the last column of each panel. A column joins the one before it, its child, if that stores
   few zeros. */
void split(int64_t n, const int32_t *parent, const int64_t *count, uint8_t *last) {
    for (int64_t c = 0, w = 1; c < n; w = last[c++] ? 1 : w + 1)
        last[c] = c + 1 == n || parent[c] != c + 1 || w == WIDTH ||
                  w * (count[c + 1] + 1 - count[c]) > 8;
}
