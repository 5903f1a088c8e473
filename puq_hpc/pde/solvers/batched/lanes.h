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

typedef double vd __attribute__((vector_size(BYTES)));
typedef float vf __attribute__((vector_size(BYTES)));
typedef float vh __attribute__((vector_size(BYTES / 2))); /* as many floats as vd has doubles */
typedef vd doubles[ND];                                   /* one number of every sample */
typedef vh floats[ND];
typedef vf packed[NF]; /* the same bytes as `floats`, in full registers */

#if BYTES > 16
#include <immintrin.h>
#endif
#if BYTES == 64 /* GCC before 14 splits the generic conversions in two */
#define WIDEN(v) ((vd)_mm512_cvtps_pd((__m256)(v)))
#define NARROW(v) ((vh)_mm512_cvtpd_ps((__m512d)(v)))
#define ROOT(v) ((vd)_mm512_sqrt_pd((__m512d)(v)))
#elif BYTES == 32
#define WIDEN(v) ((vd)_mm256_cvtps_pd((__m128)(v)))
#define NARROW(v) ((vh)_mm256_cvtpd_ps((__m256d)(v)))
#define ROOT(v) ((vd)_mm256_sqrt_pd((__m256d)(v)))
#else
#define WIDEN(v) __builtin_convertvector(v, vd)
#define NARROW(v) __builtin_convertvector(v, vh)
#define ROOT(v) ((vd){__builtin_sqrt((v)[0]), __builtin_sqrt((v)[1])})
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED(k, count) _Pragma("GCC unroll 16") for (int k = 0; k < (count); k++)
#define EACH(k) UNROLLED(k, ND)

/* The pattern of a symmetric matrix off its diagonal: A[i][column[e]] = -weight[edge[e]] for e
   from start[i] to start[i + 1]. Columns from n on are Dirichlet nodes. */
#define GRAPH int64_t n, const int32_t *start, const int32_t *column, const int32_t *edge
#define ROW(e, i) for (int32_t e = start[i], end = start[(i) + 1]; e < end; e++)

/* A matrix that all samples share, by compressed rows. */
#define SPARSE(M) const int32_t *M##start, const int32_t *M##column, const double *M##value
