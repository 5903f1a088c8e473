/* A function of the squared distance s between points, from a table of polynomials. */

#include <stdint.h>
#include <string.h>

enum { PIECE_BITS = 5, COEFFICIENTS = 7, SHIFT = 52 - PIECE_BITS };

/* x is (n, 3), y is (3, m), and out is (n, m). The table has 2^PIECE_BITS pieces for each octave
   of s from 2^lowest on; its first and last pieces serve for every s beyond them. A piece's
   polynomial, highest power first, is in the place within the piece, from -1/2 to 1/2. */
void radial(int64_t n, const double *x, int64_t m, const double *y, int64_t lowest,
            int64_t pieces, const double *table, double *restrict out) {
    const int64_t first = (1023 + lowest) << PIECE_BITS;
    for (int64_t i = 0; i < n; i++, x += 3, out += m) {
        for (int64_t k = 0; k < m; k++) {
            const double a = x[0] - y[k], b = x[1] - y[m + k], c = x[2] - y[2 * m + k];
            out[k] = a * a + b * b + c * c;
        }
        for (int64_t k = 0; k < m; k++) {
            uint64_t bits;
            memcpy(&bits, out + k, sizeof bits);
            int64_t piece = (int64_t)(bits >> SHIFT) - first;
            piece = piece < 0 ? 0 : piece < pieces ? piece : pieces - 1;
            const double place = (int64_t)(bits & ((1ULL << SHIFT) - 1)) / (double)(1ULL << SHIFT);
            const double *coefficient = table + COEFFICIENTS * piece;
            double value = coefficient[0];
            for (int power = 1; power < COEFFICIENTS; power++)
                value = value * (place - 0.5) + coefficient[power];
            out[k] = value;
        }
    }
}
