/* Single entries of a circular correlation, summed in a fixed order. */
#include "double_double.h"

#define WIDTH 32

static void accumulate(int64_t count, int64_t size, const double *restrict x,
                       const double *restrict y, double *restrict sums) {
    for (int64_t k = 0; k < count; k += WIDTH) {
        int64_t width = least(WIDTH, count - k);
        LANES(i, width) {
            pair term = loose_multiply(load(x, size, k + i), load(y, size, k + i));
            store(sums, WIDTH, i, add(load(sums, WIDTH, i), term));
        }
    }
}

/* The sum over consecutive blocks of x[i] kernel[(i + shift) mod length]. */
void entry(int64_t size, int64_t blocks, const int64_t *lengths, const double *kernel,
           double *result, const double *x, int64_t shift) {
    double sums[2 * WIDTH] = {0};
    for (int64_t block = 0, first = 0; block < blocks; first += lengths[block++]) {
        int64_t turn = shift % lengths[block], rest = lengths[block] - turn;
        accumulate(rest, size, x + first, kernel + first + turn, sums);
        accumulate(turn, size, x + first + rest, kernel + first, sums);
    }
    pair sum = exact(0);
    for (int i = 0; i < WIDTH; i++) sum = add(sum, load(sums, WIDTH, i));
    store(result, 1, 0, sum);
}

/* Write the pair sum of x[i] kernel[i] from `moving` on, and then the sum of x[i]^2 before it. */
void measure(int64_t size, int64_t moving, const double *kernel, double *result, const double *x) {
    pair fixed = exact(0);
    for (int64_t i = moving; i < size; i++)
        fixed = add(fixed, loose_multiply(load(x, size, i), load(kernel, size, i)));
    store(result, 1, 0, fixed);
    double squares[WIDTH] = {0};
    for (int64_t k = 0; k < moving; k += WIDTH) {
        int64_t width = least(WIDTH, moving - k);
        LANES(i, width) squares[i] = fma(x[k + i], x[k + i], squares[i]);
    }
    result[2] = 0;
    for (int i = 0; i < WIDTH; i++) result[2] += squares[i];
}

static void accumulate_doubles(int64_t count, const double *restrict x, const double *restrict y,
                               double *restrict sums) {
    int64_t k = 0;
    for (; k + WIDTH <= count; k += WIDTH)
        LANES(i, WIDTH) sums[i] = fma(x[k + i], y[k + i], sums[i]);
    for (int i = 0; k < count; i++, k++) sums[i] = fma(x[k], y[k], sums[i]);
}

/* Write offset + entry in double precision for one shift after another, until the least of them
   is below the next shift's bound. */
void rescore(int64_t blocks, const int64_t *lengths, const double *kernel, const double *x,
             double offset, int64_t count, const int64_t *shifts, const double *bounds,
             double *scores) {
    double best = INFINITY;
    for (int64_t c = 0; c < count && bounds[c] <= best; c++) {
        double sums[WIDTH] = {0}, sum = 0;
        for (int64_t block = 0, first = 0; block < blocks; first += lengths[block++]) {
            int64_t turn = shifts[c] % lengths[block], rest = lengths[block] - turn;
            accumulate_doubles(rest, x + first, kernel + first + turn, sums);
            accumulate_doubles(turn, x + first + rest, kernel + first, sums);
        }
        for (int i = 0; i < WIDTH; i++) sum += sums[i];
        scores[c] = sum + offset;
        best = fmin(best, scores[c]);
    }
}
