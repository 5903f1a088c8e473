/* The order of elimination: a nested dissection of a matrix's graph, and the fill that follows. */
#include "lanes.h"

enum { LANDMARKS = 6, TURNS = 12, ROUNDS = 8, SMALL = 30 };
typedef struct { int32_t node, level[LANDMARKS]; } item; /* with its distance from each landmark */
typedef struct {
    int64_t n, *lengths; /* of all separators: as they were found, and as they were left */
    const int32_t *start, *column;
    int32_t *side, *count, *list, *next, *nearest, stamp; /* `side` holds a stamp for each node */
    item *spare;
} state;

#define NEIGHBOURS(k, i)                                                                          \
    for (int32_t e = s->start[i], k; e < s->start[(i) + 1] && (k = s->column[e]) < s->n; e++)

/* Choose landmarks in a part, each as far as can be from the others, and search from them. If the
   part is not connected, its components are left two levels apart, and the result is 0. */
static int measure(state *s, item *v, int32_t size) {
    int32_t *queue = s->list, *level = s->next, source = 0, components = 0;
    for (int m = -1; m < LANDMARKS; m++) {
        const int32_t unseen = ++s->stamp;
        for (int32_t i = 0; i < size; i++) s->side[v[i].node] = unseen;
        components = 0;
        for (int32_t i = source, head = 0, tail = 0; tail < size; i = (i + 1) % size) {
            if (s->side[v[i].node] != unseen) continue;
            level[v[i].node] = tail ? level[queue[tail - 1]] + 2 : 0;
            s->side[queue[tail++] = v[i].node] = 0, components++;
            for (; head < tail; head++) NEIGHBOURS(k, queue[head]) if (s->side[k] == unseen)
                s->side[k] = 0, level[k] = level[queue[head]] + 1, queue[tail++] = k;
        }
        if (components > 1) {
            for (int32_t i = 0; i < size; i++)
                for (m = 0; m < LANDMARKS; m++) v[i].level[m] = level[v[i].node];
            return 0;
        }
        source = 0;
        for (int32_t i = 0; i < size; i++) {
            const int32_t far = v[i].level[m < 0 ? 0 : m] = level[v[i].node];
            if (m <= 0 || far < s->nearest[i]) s->nearest[i] = far;
            if (s->nearest[i] > s->nearest[source]) source = i;
        }
    }
    return 1;
}

/* Find the level set that has the fewest nodes for the product of its two sides' sizes. Return its
   size, or -1 if none has two sides. */
static int32_t best_level(state *s, const item *v, int32_t size, int *landmark, int32_t *at) {
    double least = 2;
    int32_t found = -1, *count = s->count;
    for (int m = 0; m < LANDMARKS; m++) {
        int32_t low = INT32_MAX, high = 0;
        for (int32_t i = 0; i < size; i++) {
            const int32_t level = v[i].level[m];
            count[level]++, low = level < low ? level : low, high = level > high ? level : high;
        }
        for (int32_t level = low, below = 0; level <= high; count[level++] = 0) {
            const double pairs = (double)below * (size - below - count[level]);
            if (count[level] + 1e-3 < least * pairs)
                found = count[level], least = (found + 1e-3) / pairs, *landmark = m, *at = level;
            below += count[level];
        }
    }
    return found;
}

/* Pull a separator taut, towards each side in turn. A node leaves it for one side if at most one
   node of the other has to take its place. The sides are `base` and base + 1, and it is base + 2. */
static int32_t tighten(state *s, int32_t base, int32_t length, int32_t sizes[2]) {
    const int large = sizes[0] + sizes[1] >= SMALL;
    for (int turn = 0, idle = 0; turn < TURNS && idle < 2; turn++) {
        const int32_t to = turn & 1, before = length;
        for (int round = 0, moved = 1; round < ROUNDS && moved; round++) {
            int32_t kept = moved = 0;
            for (int32_t place = 0; place < length; place++) {
                int32_t i = s->list[place], across = 0, other = 0;
                NEIGHBOURS(k, i) if (s->side[k] == base + !to) across++, other = k;
                if (across > (large && 2 * sizes[!to] > sizes[to])) {
                    s->list[kept++] = i;
                    continue;
                }
                s->side[i] = base + to, sizes[to]++, moved = 1;
                if (across) s->side[other] = base + 2, sizes[!to]--, s->list[kept++] = other;
            }
            length = kept;
        }
        idle = length < before ? 0 : idle + 1;
    }
    return length;
}

/* Order a part: its two sides, each in the same way, and then their separator. The last two
   separators above it had those lengths, which are 0 if the landmarks are to be found anew. */
static void order(state *s, item *v, int32_t size, int32_t last, int32_t before) {
    while (size > 2) {
        int landmark = 0;
        int32_t at = 0, length = before ? best_level(s, v, size, &landmark, &at) : -1;
        /* Far landmarks may all cut a part the same way, and then its separators do not shrink. */
        if (!before || (size > 2 * SMALL && (length < 0 || 10 * length > 9 * before))) {
            last = measure(s, v, size) ? INT32_MAX / 16 : 0;
            length = best_level(s, v, size, &landmark, &at);
        }
        if (length < 0) return;
        const int32_t base = (s->stamp += 3) - 2;
        int32_t sizes[2] = {0, 0}, ends[3] = {0, 0, size};
        for (int32_t i = 0, found = 0; i < size; i++) {
            const int32_t level = v[i].level[landmark], side = level == at ? 2 : level > at;
            s->side[v[i].node] = base + side;
            if (side == 2) s->list[found++] = v[i].node;
            else sizes[side]++;
        }
        if (size > 16 * SMALL) s->lengths[0] += length;
        length = tighten(s, base, length, sizes);
        if (size > 16 * SMALL) s->lengths[1] += length;
        for (int32_t i = 0; i < size; i++) {
            const int32_t side = s->side[v[i].node] - base;
            (side ? s->spare : v)[side == 2 ? --ends[2] : ends[side]++] = v[i];
        }
        memcpy(v + sizes[0], s->spare, sizes[1] * sizeof *v);
        memcpy(v + ends[2], s->spare + ends[2], length * sizeof *v);
        before = last, last = length + 1;
        const int larger = sizes[1] > sizes[0]; /* it is taken in this loop, to bound the stack */
        order(s, v + (larger ? 0 : sizes[0]), sizes[!larger], last, before);
        v += larger ? sizes[0] : 0, size = sizes[larger];
    }
}

/* Leave the nodes in a good order of elimination, at the start of each of the first n of the 2 n
   items. `work` holds 6 n zeros. */
void dissect(int64_t n, const int32_t *start, const int32_t *column, item *v, int32_t *work,
             int64_t *lengths) {
    state s = {n, lengths, start, column, work, work + n, work + 3 * n, work + 4 * n, work + 5 * n,
               0, v + n};
    for (int32_t i = 0; i < n; i++) v[i].node = i;
    order(&s, v, n, 0, 0);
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
