/* Cholesky factorisation by panels, for the number type T: one matrix, or one in each lane.
   Included once for each type, with NAME(x), SQRT(x) and STRIDE (between entries of the input).

   Panel J has the w = first[J + 1] - first[J] ≤ WIDTH columns from first[J]. Below its diagonal
   block they share the rows row[top[J]] … row[top[J + 1] - 1]. Its values start at offset[J], row
   by row, the w × w block first, with the diagonal inverted. */

/* Subtract from panel `into` what the rows [from, m) of a finished panel contribute. */
INLINE void NAME(update)(const int w, const T *below, const int32_t *rows, int32_t from,
                         int32_t upto, int32_t m, T *restrict into, int width, int32_t base,
                         const int32_t *local) {
    if (upto - from == WIDTH) { /* the bulk of the work: keep the 4 × w pivots in registers */
        T pivot[WIDTH][WIDTH];
        UNROLLED(t, WIDTH) UNROLLED(c, w) pivot[t][c] = below[(from + t) * w + c];
        for (int32_t r = from; r < m; r++) {
            T *target = into + (int64_t)local[rows[r]] * WIDTH;
            UNROLLED(t, WIDTH) {
                T sum = target[t];
                UNROLLED(c, w) sum -= below[r * w + c] * pivot[t][c];
                target[t] = sum;
            }
        }
        return;
    }
    for (int32_t t = from; t < upto; t++) {
        T pivot[WIDTH], *target = into + (rows[t] - base);
        UNROLLED(c, w) pivot[c] = below[t * w + c];
        for (int32_t r = t; r < m; r++) {
            T sum = target[(int64_t)local[rows[r]] * width];
            UNROLLED(c, w) sum -= below[r * w + c] * pivot[c];
            target[(int64_t)local[rows[r]] * width] = sum;
        }
    }
}

/* Left-looking. A matrix that is not positive definite gives NaN. `work` holds 5 n integers. */
static void NAME(factorise)(GRAPH, PANELS, const int32_t *order, const int32_t *place, const T *d,
                            const T *weight, T *restrict values, int32_t *work) {
    int32_t *local = work, *owner = work + n, *waiting = work + 2 * n, *next = work + 3 * n,
            *cursor = work + 4 * n;
    for (int32_t J = 0; J < panels; J++) {
        waiting[J] = -1;
        for (int32_t c = first[J]; c < first[J + 1]; c++) owner[c] = J;
    }
    for (int32_t J = 0; J < panels; J++) {
        int32_t base = first[J], w = first[J + 1] - base, m = top[J + 1] - top[J];
        T *L = values + offset[J];
        memset(L, 0, sizeof(T) * w * (w + m));
        for (int32_t r = 0; r < w; r++) local[base + r] = r;
        for (int32_t r = 0; r < m; r++) local[row[top[J] + r]] = w + r;
        for (int32_t c = 0; c < w; c++) {
            int64_t i = order[base + c];
            L[c * w + c] = d[i * STRIDE];
            ROW(e, i) if (column[e] < n && place[column[e]] > base + c)
                L[local[place[column[e]]] * w + c] = -weight[(int64_t)edge[e] * STRIDE];
        }
        for (int32_t K = waiting[J], after; K >= 0; K = after) {
            const int32_t *rows = row + top[K];
            int32_t wide = first[K + 1] - first[K], tall = top[K + 1] - top[K], upto = cursor[K];
            const T *below = values + offset[K] + wide * wide;
            while (upto < tall && rows[upto] < base + w) upto++;
            BY_WIDTH(wide, NAME(update), below, rows, cursor[K], upto, tall, L, w, base, local);
            after = next[K], cursor[K] = upto;
            if (upto < tall) next[K] = waiting[owner[rows[upto]]], waiting[owner[rows[upto]]] = K;
        }
        for (int32_t r = 0; r < w + m; r++)
            for (int32_t c = 0; c < w && c <= r; c++) {
                T sum = L[r * w + c];
                for (int32_t t = 0; t < c; t++) sum -= L[r * w + t] * L[c * w + t];
                L[r * w + c] = r == c ? 1 / SQRT(sum) : sum * L[c * w + c];
            }
        cursor[J] = 0;
        if (m) next[J] = waiting[owner[row[top[J]]]], waiting[owner[row[top[J]]]] = J;
    }
}

#undef T
#undef NAME
#undef SQRT
#undef STRIDE
