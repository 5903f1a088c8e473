/* Consecutive points of a rank-1 lattice or a digital net, each from the one before it.
   The state is exact, so a point's bits do not depend on where the block starts. */

#include <math.h>
#include <stdint.h>

/* y[k][j] = {(first + k) z[j] / n + shift[j]} - offset, for z[j] < n <= 2^52.
   `work` holds 2 dims numbers. */
void lattice_points(int64_t n, int64_t dims, const int64_t *z, const double *restrict shift,
                    int64_t tent, int64_t first, int64_t count, double offset,
                    double *restrict work, double *restrict y)
{
    double *restrict residue = work, *restrict step = work + dims;
    const double size = (double)n;
    for (int64_t j = 0; j < dims; j++) {
        residue[j] = (double)(int64_t)((unsigned __int128)first * (uint64_t)z[j] % (uint64_t)n);
        step[j] = (double)z[j];
    }
    for (int64_t k = 0; k < count; k++, y += dims)
        for (int64_t j = 0; j < dims; j++) {
            const double x = residue[j] / size + shift[j], next = residue[j] + step[j];
            const double fraction = x - (x >= 1 ? 1 : 0);
            y[j] = (tent ? 1 - fabs(2 * fraction - 1) : fraction) - offset;
            residue[j] = next - (next >= size ? size : 0);
        }
}

/* The same for a net. `flips[t][j]` is the sum of the columns 0..t of matrix j: counting up
   flips the bits 0..t of the index. `digits` holds the digital shift, and is overwritten. */
void net_points(int64_t dims, const uint64_t *restrict flips, int64_t first, int64_t count,
                double offset, uint64_t *restrict digits, double *restrict y)
{
    for (uint64_t gray = first ^ (first >> 1); gray; gray &= gray - 1)
        for (int64_t j = 0; j < dims; j++)
            digits[j] ^= flips[__builtin_ctzll(gray) * dims + j];
    for (int64_t k = 0; k < count; k++, y += dims) {
        if (k) {
            const uint64_t *flip = flips + __builtin_ctzll(first + k) * dims;
            for (int64_t j = 0; j < dims; j++)
                digits[j] ^= flip[j];
        }
        for (int64_t j = 0; j < dims; j++)
            y[j] = (double)(int64_t)(digits[j] >> 11) * 0x1p-53 - offset;
    }
}
