/* A sparse Cholesky factor for each sample, stored and made a register of samples at a time. */
#include "lanes.h"

#define T vd
#define PART vd
#define SQRT ROOT
#define STRIDE ND
#define S vd
#define V vd
#define N 1
#include "panels.h"

void factorise_each(GRAPH, PANELS, const int32_t *order, const int32_t *place, const vd *d,
                    const vd *weight, vd *values, int32_t *work) {
    for (int k = 0; k < ND; k++)
        factorise(n, start, column, edge, panels, first, top, row, offset, order, place, d + k,
                  weight + k, values + k * offset[panels], work);
}

/* z = A⁻¹ r, each sample with its own factor. y holds n registers. */
void solve_each(int64_t n, PANELS, const int32_t *place, const vd *values, const doubles *r,
                doubles *z, vd (*y)[1]) {
    for (int k = 0; k < ND; k++, values += offset[panels]) {
        for (int64_t i = 0; i < n; i++) y[place[i]][0] = r[i][k];
        for (int64_t J = 0; J < panels; J++) PANEL(down, values, y);
        for (int64_t J = panels - 1; J >= 0; J--) PANEL(up, values, y);
        for (int64_t i = 0; i < n; i++) z[i][k] = y[place[i]][0];
    }
}
