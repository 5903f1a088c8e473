/* The share of each line on which a series, moved by its margin, is above each of some levels. */

#include <stdint.h>

typedef struct {
    int64_t functions;
    const double *basis, *below; /* at each point of the grid */
    const double *series;        /* of one line */
} Line;

typedef struct {
    int64_t point;
    double value, margin; /* the value includes the margin */
} Node;

/* Return the probability before the place at which the level is crossed between two nodes. */
static double crossing(const Line *line, Node a, Node b, double level) {
    if (a.point > b.point) return crossing(line, b, a, level);
    int64_t left = a.point, right = b.point;
    double before = a.value - level, after = b.value - level;
    for (int step = 0; right - left > 1; step++) {
        /* Regula falsi, which is slow near an extremum: in the end every other step bisects. */
        const double part = step > 3 && step % 2 ? 0.5 : before / (before - after);
        int64_t k = left + (int64_t)(part * (right - left) + 0.5);
        k = k <= left ? left + 1 : k >= right ? right - 1 : k;
        double excess = a.margin + (b.margin - a.margin) * (k - a.point) / (b.point - a.point);
        for (int64_t m = line->functions - 1; m >= 0; m--)
            excess += line->series[m] * line->basis[k * line->functions + m];
        excess -= level;
        if ((excess > 0) == (before > 0))
            left = k, before = excess;
        else
            right = k, after = excess;
    }
    return line->below[left] + (line->below[right] - line->below[left]) * before / (before - after);
}

/* points, values and margins are (lines, nodes). The levels rise. out is (lines, count), and 0. */
void shares(int64_t functions, int64_t nodes, const double *basis, const double *below,
            const double *series, const int32_t *points, const double *values,
            const double *margins, int64_t lines, double side, int64_t count, const double *levels,
            double *out) {
    for (int64_t i = 0; i < lines; i++, out += count) {
        const Line line = {functions, basis, below, series + i * functions};
        Node last = {0, 0, 0};
        int64_t under = 0; /* how many levels are under the last node */
        for (int64_t k = i * nodes; k < (i + 1) * nodes; k++) {
            const Node next = {points[k], values[k] + side * margins[k], side * margins[k]};
            for (; under < count && levels[under] < next.value; under++)
                if (k > i * nodes) out[under] -= crossing(&line, last, next, levels[under]);
            for (; under > 0 && levels[under - 1] >= next.value; under--)
                out[under - 1] += crossing(&line, last, next, levels[under - 1]);
            last = next;
        }
        while (under > 0) out[--under] += 1;
    }
}
