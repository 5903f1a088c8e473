/* A batch holds LANES samples with the sample index innermost, so that one entry of a sparse
   matrix is a few vector instructions. Arrays are aligned to 64 bytes. */
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif

enum { LANES = 16, ND = LANES * 8 / BYTES, NF = LANES * 4 / BYTES };
enum { WIDTH = 4 }; /* the most columns in a panel of a factor */

typedef double vd __attribute__((vector_size(BYTES)));
typedef float vf __attribute__((vector_size(BYTES)));
typedef float vh __attribute__((vector_size(BYTES / 2))); /* as many floats as vd has doubles */
typedef vd doubles[ND];                                   /* one number of every sample */
typedef vh floats[ND];
typedef vf packed[NF]; /* the same bytes as `floats`, in full registers */

/* GCC before 14 splits the generic conversions in two. Its built-in ones are named here, since
   reading immintrin.h would take longer than compiling most kernels. */
#if defined(__GNUC__) && !defined(__clang__) && !defined(__NVCOMPILER) && !defined(__INTEL_COMPILER)
#define GCC_BYTES BYTES
#endif
#if GCC_BYTES == 64
#define WIDEN(v) __builtin_ia32_cvtps2pd512_mask(v, (vd){0}, -1, 4)
#define NARROW(v) __builtin_ia32_cvtpd2ps512_mask(v, (vh){0}, -1, 4)
#define ROOT(v) __builtin_ia32_sqrtpd512_mask(v, (vd){0}, -1, 4)
#elif GCC_BYTES == 32
#define WIDEN __builtin_ia32_cvtps2pd256
#define NARROW __builtin_ia32_cvtpd2ps256
#define ROOT __builtin_ia32_sqrtpd256
#else
#define WIDEN(v) __builtin_convertvector(v, vd)
#define NARROW(v) __builtin_convertvector(v, vh)
static inline vd ROOT(vd v) {
    for (int l = 0; l < BYTES / 8; l++) v[l] = __builtin_sqrt(v[l]);
    return v;
}
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(k, count) _Pragma("GCC unroll 16") for (int k = 0; k < (count); k++)
#define EACH(k) UNROLLED(k, ND)

/* Ask for a row, or for the one AHEAD past it, to be brought to the second cache. The processor's
   own prefetching follows neither many arrays at once, nor rows met only nearly in their order. */
enum { AHEAD = 96 };
#define FETCH(row)                                                                                \
    UNROLLED(line, (int)sizeof(row) / 64) __builtin_prefetch((const char *)&(row) + 64 * line, 0, 2)
#define FETCH_PAST(row) FETCH((&(row))[AHEAD])

/* The pattern of a symmetric matrix off its diagonal: A[i][column[e]] = -weight[edge[e]] for e
   from start[i] to start[i + 1]. Columns from n on are Dirichlet nodes. */
#define GRAPH int64_t n, const int32_t *start, const int32_t *column, const int32_t *edge
#define ROW(e, i) for (int32_t e = start[i], end = start[(i) + 1]; e < end; e++)

/* A matrix that all samples share, by compressed rows. */
#define SPARSE(M) const int32_t *M##start, const int32_t *M##column, const double *M##value
