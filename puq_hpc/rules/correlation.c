/* One entry of a circular correlation in double-double, summed in a fixed order. */
#include "pairs.h"

#define WIDTH 32

static void accumulate(int64_t count, int64_t size, const double *restrict x,
                       const double *restrict y, double *restrict sums) {
    for (int64_t k = 0; k < count; k += WIDTH) {
        LANES(i, least(WIDTH, count - k)) {
            pair term = loose_multiply(load(x, size, k + i), load(y, size, k + i));
            store(sums, WIDTH, i, add(load(sums, WIDTH, i), term));
        }
    }
}

/* The sum over consecutive blocks, from `first` on, of x[i] y[(i + shift) mod length]. */
void entry(int64_t size, int64_t first, int64_t blocks, const int64_t *lengths, int64_t shift,
           const double *x, const double *y, double *result) {
    double sums[2 * WIDTH] = {0};
    for (int64_t block = 0; block < blocks; first += lengths[block++]) {
        int64_t turn = shift % lengths[block], rest = lengths[block] - turn;
        accumulate(rest, size, x + first, y + first + turn, sums);
        accumulate(turn, size, x + first + rest, y + first, sums);
    }
    pair sum = exact(0);
    for (int i = 0; i < WIDTH; i++) sum = add(sum, load(sums, WIDTH, i));
    store(result, 1, 0, sum);
}
