/* Sums that do not depend on the order of their terms; sums.py explains the bins. */
#include <stdint.h>
#include <string.h>

enum { BINS = 4 };

/* Move an entry's window up by `steps` bins. bins[0] is the highest. */
static inline void lift(int64_t *bins, int steps)
{
    for (int k = BINS - 1; k >= 0; k--)
        bins[k] = k >= steps ? bins[k - steps] : 0;
}

void align(int64_t size, const uint8_t *target, uint8_t *top, int64_t *bins)
{
    for (int64_t i = 0; i < size; i++)
        if (target[i] > top[i]) {
            lift(bins + BINS * i, target[i] - top[i]);
            top[i] = target[i];
        }
}

/* The terms are finite. Bin b holds the bits of weight 2^(32 b - 1074) to 2^(32 b - 1043). */
void add(int64_t size, const double *terms, uint8_t *top, int64_t *bins)
{
    for (int64_t i = 0; i < size; i++, bins += BINS) {
        uint64_t word;
        memcpy(&word, terms + i, sizeof word);
        int exponent = word >> 52 & 0x7ff;
        uint64_t mantissa = (word & 0xfffffffffffffULL) | (uint64_t)(exponent != 0) << 52;
        int lowest = exponent - (exponent != 0); /* the place of the mantissa's last bit */
        int highest = (lowest + 52) >> 5;
        if (highest > top[i]) {
            lift(bins, highest - top[i]);
            top[i] = highest;
        }
        int shift = lowest - 32 * (top[i] - BINS + 1);
        unsigned __int128 window = shift >= 0    ? (unsigned __int128)mantissa << shift
                                   : shift > -64 ? mantissa >> -shift
                                                 : 0;
        int64_t sign = (int64_t)word >> 63;
        for (int k = 0; k < BINS; k++)
            bins[k] += ((int64_t)(uint32_t)(window >> 32 * (BINS - 1 - k)) ^ sign) - sign;
    }
}
