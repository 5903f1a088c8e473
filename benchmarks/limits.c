/* What one core can do: multiply-adds, and reading memory. */
#include "../puq_hpc/pde/solvers/batched/lanes.h"

/* Returns after 12 · rounds vector multiply-adds. */
void arithmetic(int64_t rounds, vd *sink) {
    vd sum[12], factor = sink[12];
    UNROLLED(i, 12) sum[i] = sink[i];
    while (rounds--) UNROLLED(i, 12) sum[i] = sum[i] * factor + factor;
    UNROLLED(i, 12) sink[i] = sum[i];
}

void reading(int64_t rows, const doubles *from, vd *sink) {
    doubles even = {0}, odd = {0};
    for (int64_t i = 0; i + 1 < rows; i += 2) EACH(k) even[k] += from[i][k], odd[k] += from[i + 1][k];
    EACH(k) sink[k] = even[k] + odd[k];
}

int register_bytes(void) { return BYTES; }
