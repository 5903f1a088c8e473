/* Elementwise arithmetic on arrays of pairs. */
#include "double_double.h"

void add_arrays(int64_t size, const double *a, const double *b, double *result) {
    LANES(i, size) store(result, size, i, add(load(a, size, i), load(b, size, i)));
}

void multiply_arrays(int64_t size, const double *a, const double *b, double *result) {
    LANES(i, size) store(result, size, i, multiply(load(a, size, i), load(b, size, i)));
}
