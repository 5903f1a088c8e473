/* Cholesky factors by panels. The including file names the types: T, a number or one in each lane,
   in which the factor is made, with SQRT(x), STRIDE between entries of the input, and PART, a
   register that holds all or part of a panel's row; and S, in which it is kept, for solves with N
   registers V an unknown.

   Unknown order[c] is column c of the factor, and `place` is the inverse of `order`.
   Panel J has the w = first[J + 1] - first[J] ≤ WIDTH columns from first[J]. Below its diagonal
   block they share the rows row[top[J]] … row[top[J + 1] - 1]. Its values start at offset[J], row
   by row, the w × w block first, with the diagonal inverted. */

enum { RUN_BYTES = 400000 }; /* of panels that are made together: they stay in the second cache */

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

/* Subtract from panel `into` what the rows [from, m) of a finished panel contribute. */
INLINE void update(const int w, const T *below, const int32_t *rows, int32_t from, int32_t upto,
                   int32_t m, T *restrict into, int width, int32_t base, const int32_t *local) {
    enum { PARTS = WIDTH * sizeof(T) / sizeof(PART) };
    if (width == WIDTH && upto - from >= PARTS) { /* the bulk: keep the pivots in registers */
        union { T entry[WIDTH]; PART part[PARTS]; } pivot[WIDTH] = {0};
        for (int32_t t = from; t < upto; t++)
            UNROLLED(c, w) pivot[c].entry[rows[t] - base] = below[t * w + c];
        for (const int32_t *r = rows + from; r < rows + m; r++) {
            const T *source = below + (r - rows) * w;
            PART *target = (PART *)(into + (int64_t)local[*r] * WIDTH);
            UNROLLED(t, PARTS) {
                PART sum = target[t];
                UNROLLED(c, w) sum -= source[c] * pivot[c].part[t];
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

/* Left-looking, for a run of panels at a time that share their rows, so that each earlier panel is
   read once for them all. A matrix that is not positive definite gives NaN. `work` holds 5 n
   integers. */
static void factorise(GRAPH, PANELS, const int32_t *order, const int32_t *place, const T *d,
                      const T *weight, T *restrict values, int32_t *work) {
    int32_t *local = work, *owner = work + n, *waiting = work + 2 * n, *next = work + 3 * n,
            *cursor = work + 4 * n;
    for (int32_t J = 0; J < panels; J++) {
        waiting[J] = -1, cursor[J] = 0;
        for (int32_t c = first[J]; c < first[J + 1]; c++) owner[c] = J;
    }
#define TALL(J) (int32_t)(top[(J) + 1] - top[J])
#define WIDE(J) (first[(J) + 1] - first[J])
#define SHIFTED(J) (values + offset[J] - (first[J] - first[head]) * WIDE(J)) /* for `local` */
    for (int32_t head = 0, tail; head < panels; head = tail) {
        tail = head + 1;
        while (tail < panels && (offset[tail] - offset[head]) * sizeof(T) < RUN_BYTES &&
               TALL(tail - 1) == WIDE(tail) + TALL(tail) && row[top[tail - 1]] == first[tail])
            tail++;
        for (int32_t r = 0; r < WIDE(head); r++) local[first[head] + r] = r;
        for (int32_t r = 0; r < TALL(head); r++) local[row[top[head] + r]] = WIDE(head) + r;
        memset(values + offset[head], 0, sizeof(T) * (offset[tail] - offset[head]));
        int32_t sources = -1; /* the panels that have yet to be subtracted, linked by `next` */
        for (int32_t J = head; J < tail; J++) {
            for (int32_t c = first[J]; c < first[J + 1]; c++) {
                T *L = SHIFTED(J) + (c - first[J]);
                L[local[c] * WIDE(J)] = d[(int64_t)order[c] * STRIDE];
                ROW(e, order[c]) if (column[e] < n && place[column[e]] > c)
                    L[local[place[column[e]]] * WIDE(J)] = -weight[(int64_t)edge[e] * STRIDE];
            }
            for (int32_t K = waiting[J], after; K >= 0; K = after)
                after = next[K], next[K] = sources, sources = K;
        }
        for (int32_t J = head;; J++) {
            for (int32_t K = sources, after; K >= 0; K = after) {
                const int32_t *rows = row + top[K], tall = TALL(K);
                const T *below = values + offset[K] + WIDE(K) * WIDE(K);
                int32_t from = cursor[K];
                for (int32_t upto = from; from < tall && rows[from] < first[tail]; from = upto) {
                    const int32_t I = owner[rows[from]];
                    while (upto < tall && rows[upto] < first[I + 1]) upto++;
                    BY_WIDTH(WIDE(K), update, below, rows, from, upto, tall, SHIFTED(I),
                             WIDE(I), first[I], local);
                }
                after = next[K], cursor[K] = from;
                if (from < tall)
                    next[K] = waiting[owner[rows[from]]], waiting[owner[rows[from]]] = K;
            }
            if (J == tail) break;
            T *L = values + offset[J];
            for (int32_t r = 0, w = WIDE(J); r < w + TALL(J); r++)
                for (int32_t c = 0; c < w && c <= r; c++) {
                    T sum = L[r * w + c];
                    for (int32_t t = 0; t < c; t++) sum -= L[r * w + t] * L[c * w + t];
                    L[r * w + c] = r == c ? 1 / SQRT(sum) : sum * L[c * w + c];
                }
            sources = J, next[J] = -1;
        }
    }
}

/* Substitution with one panel. */
INLINE void down(const int w, const S *L, const int32_t *rows, int64_t m, V (*own)[N], V (*y)[N]) {
    V v[WIDTH][N];
    UNROLLED(c, w) UNROLLED(k, N) {
        V sum = own[c][k];
        UNROLLED(t, c) sum -= L[c * w + t] * v[t][k];
        own[c][k] = v[c][k] = sum * L[c * w + c];
    }
    L += w * w;
    for (int64_t r = 0; r < m; r++, L += w) UNROLLED(k, N) {
        V sum = y[rows[r]][k];
        UNROLLED(c, w) sum -= L[c] * v[c][k];
        y[rows[r]][k] = sum;
    }
}

INLINE void up(const int w, const S *L, const int32_t *rows, int64_t m, V (*own)[N], V (*y)[N]) {
    V v[WIDTH][N];
    UNROLLED(c, w) UNROLLED(k, N) v[c][k] = own[c][k];
    for (int64_t r = m - 1; r >= 0; r--) /* the rows just finished come last */
        UNROLLED(c, w) UNROLLED(k, N) v[c][k] -= L[(w + r) * w + c] * y[rows[r]][k];
    UNROLLED(back, w) UNROLLED(k, N) {
        const int c = w - 1 - back;
        own[c][k] = v[c][k] *= L[c * w + c];
        UNROLLED(t, c) v[t][k] -= L[c * w + t] * v[c][k];
    }
}

#define PANEL(f, values, y)                                                                       \
    BY_WIDTH(first[J + 1] - first[J], f, values + offset[J], row + top[J], top[J + 1] - top[J],   \
             y + first[J], y)
