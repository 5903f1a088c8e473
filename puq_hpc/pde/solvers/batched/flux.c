/* The part of a flux that holds the matrix. */
#include "lanes.h"

enum { PIECE = 256 }; /* terms summed apart, which keeps the rounding error small */

/* out = zᵀ A x, over all edges. Differences lose no digits to the offsets of x and z. */
void pairing(int64_t edges, const int32_t (*ends)[2], const doubles *weight, const double *z,
             const doubles *x, doubles out) {
    doubles total = {0};
    for (int64_t e = 0; e < edges;) {
        doubles sum = {0};
        for (int64_t stop = edges - e < PIECE ? edges : e + PIECE; e < stop; e++) {
            int32_t i = ends[e][0], j = ends[e][1];
            EACH(k) sum[k] += weight[e][k] * (z[i] - z[j]) * (x[i][k] - x[j][k]);
        }
        EACH(k) total[k] += sum[k];
    }
    EACH(k) out[k] = total[k];
}
