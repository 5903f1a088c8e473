/* The inverse of a cell's Jacobian, for one number or for a register of samples. */
#include "lanes.h"

/* Set C = det J · J⁻ᵀ for the d × d matrix J, and add det J to `determinant`. */
#define COFACTORS(d, J, C, determinant)                                                           \
    if (d == 3) UNROLLED(s, 3) UNROLLED(t, 3)                                                     \
        C[s][t] = J[(s + 1) % 3][(t + 1) % 3] * J[(s + 2) % 3][(t + 2) % 3] -                     \
                  J[(s + 1) % 3][(t + 2) % 3] * J[(s + 2) % 3][(t + 1) % 3];                      \
    else if (d == 2) C[0][0] = J[1][1], C[0][1] = -J[1][0], C[1][0] = -J[0][1], C[1][1] = J[0][0];\
    else C[0][0] = 1 - (__typeof__(determinant)){0};                                              \
    UNROLLED(t, d) determinant += J[0][t] * C[0][t]
