/* Sums that do not depend on the order of their terms; exact_sums.py explains the bins.
   All terms are finite. Bin b holds the bits of weight 2^(32 b - 1074) to 2^(32 b - 1043). */
#include <stdint.h>
#include <string.h>

enum { BINS = 4, CHUNK = 256 };

/* A double is (sign ? -1 : 1) * mantissa * 2^(lowest - 1074), with sign 0 or -1. */
typedef struct {
    int64_t sign, lowest;
    uint64_t mantissa;
} Parts;

static inline Parts split(const double *term)
{
    uint64_t word;
    memcpy(&word, term, sizeof word);
    int64_t exponent = word >> 52 & 0x7ff, normal = exponent != 0;
    return (Parts){(int64_t)word >> 63, exponent - normal, (word & 0xfffffffffffff) | normal << 52};
}

static inline int64_t highest_bin(Parts x) { return (x.lowest + 52) >> 5; }

/* The signed 32 bits of x that lie in a bin. Without branches, so that it vectorises. */
static inline int64_t digit(Parts x, int64_t bin)
{
    int64_t shift = x.lowest - 32 * bin;
    int64_t left = shift < 0 ? 0 : shift, right = left - shift;
    uint64_t moved = x.mantissa >> (right < 63 ? right : 63) << (left < 32 ? left : 32);
    return ((int64_t)(moved & 0xffffffff) ^ x.sign) - x.sign;
}

/* Move each entry's window up to its target. An entry's first bin is its highest. */
void align(int64_t size, const uint8_t *target, uint8_t *top, int64_t *bins)
{
    for (int64_t i = 0; i < size; i++, bins += BINS) {
        int steps = target[i] - top[i];
        if (steps > 0) {
            for (int k = BINS - 1; k >= 0; k--)
                bins[k] = k >= steps ? bins[k - steps] : 0;
            top[i] = target[i];
        }
    }
}

/* Add one term to each entry. */
void add(int64_t size, const double *restrict terms, uint8_t *restrict top, int64_t *restrict bins)
{
    for (; size > 0; size -= CHUNK, terms += CHUNK, top += CHUNK, bins += BINS * CHUNK) {
        int64_t count = size < CHUNK ? size : CHUNK;
        uint8_t target[CHUNK], grown = 0;
        for (int64_t i = 0; i < count; i++) {
            target[i] = highest_bin(split(terms + i));
            grown |= target[i] > top[i];
        }
        if (grown)
            align(count, target, top, bins);
        for (int64_t i = 0; i < count; i++)
            for (int k = 0; k < BINS; k++)
                bins[BINS * i + k] += digit(split(terms + i), top[i] - k);
    }
}

/* Add up to 2^31 terms into all 66 bins of one number, the lowest first. */
void add_all(int64_t size, const double *restrict terms, int64_t *restrict bins)
{
    for (int64_t i = 0; i < size; i++) {
        Parts x = split(terms + i);
        int64_t bin = x.lowest >> 5, shift = x.lowest & 31;
        uint64_t upper = x.mantissa >> (32 - shift);
        bins[bin] += ((int64_t)(uint32_t)(x.mantissa << shift) ^ x.sign) - x.sign;
        bins[bin + 1] += ((int64_t)(uint32_t)upper ^ x.sign) - x.sign;
        bins[bin + 2] += ((int64_t)(upper >> 32) ^ x.sign) - x.sign;
    }
}
