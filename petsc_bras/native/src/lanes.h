/* The data layout that all kernels share.

   Cells are processed in batches of LANES, one cell to a SIMD lane. An array of shape
   (batches, entries, LANES) is read here as one `vec` per entry. A triangle is stored by rows:
   entry (i, j), j <= i, is at TRI(i) + j. The file is compiled once per instruction set. */
#pragma once
#include <math.h>
#include <petscsystypes.h>
#include <stdint.h>
#include <string.h>

typedef PetscScalar scalar;
typedef int64_t     count;

#if defined(PETSC_USE_COMPLEX) /* compilers have no vectors of complex numbers */
  #define LANES 1
typedef scalar         vec;
typedef float _Complex single;
typedef single         single_vec;
  #define LANE(v, l) (v)
  #define CONJ(v)    (~(v))
  #define REAL(v)    (__real__(v))
  #define WIDEN(v)   ((vec)(v))
  #define NARROW(v)  ((single)(v))
#else
  #if defined(__AVX512F__)
    #define LANES 8
  #elif defined(__AVX2__)
    #define LANES 4
  #else
    #define LANES 2
  #endif
typedef float  single;
typedef scalar vec __attribute__((vector_size(LANES * sizeof(scalar)), aligned(sizeof(scalar)), may_alias));
typedef single single_vec __attribute__((vector_size(LANES * sizeof(single)), aligned(sizeof(single)), may_alias));
  #define LANE(v, l) (v)[l]
  #define CONJ(v)    (v)
  #define REAL(v)    (v)
  #define NARROW(v)  __builtin_convertvector(v, single_vec)
  /* GCC turns its own conversion builtin into two half-width instructions and a shuffle. */
  #if LANES == 8 && defined(PETSC_USE_REAL_DOUBLE)
    #include <immintrin.h>
    #define WIDEN(v) ((vec)_mm512_cvtps_pd((__m256)(v)))
  #elif LANES == 4 && defined(PETSC_USE_REAL_DOUBLE)
    #include <immintrin.h>
    #define WIDEN(v) ((vec)_mm256_cvtps_pd((__m128)(v)))
  #else
    #define WIDEN(v) __builtin_convertvector(v, vec)
  #endif
#endif

#define INLINE      static inline __attribute__((always_inline))
#define UNROLL      _Pragma("GCC unroll 16")
#define EACH_LANE   UNROLL for (int l = 0; l < LANES; l++)
#define TRI(i)      ((count)(i) * ((i) + 1) >> 1)
#define ZERO        ((vec){0})
#define SPLAT(s)    ((s) - ZERO)
#define ABS2(v)     REAL(CONJ(v) * (v))

/* index[l], which must not be negative. Loads limit these loops, so two indices come with each. */
INLINE uint64_t lane_index(const int32_t *index, int l)
{
#if LANES > 1 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
  uint64_t pair;
  memcpy(&pair, index + (l & ~1), sizeof(pair));
  return l & 1 ? pair >> 32 : (uint32_t)pair;
#else
  return index[l];
#endif
}

/* Declares at[l] = index[l]. The empty statement stops the compiler from hoisting or sharing these, and then spilling them. */
#define LOAD_INDICES(at, index) \
  uint64_t at[LANES]; \
  __asm__ volatile("" : "+r"(index)); \
  EACH_LANE at[l] = lane_index(index, l)

/* One lane at a time, as neighbouring cells share DOFs. */
INLINE void scatter_add(scalar *y, const int32_t *index, const vec *v)
{
  LOAD_INDICES(at, index);
  EACH_LANE y[at[l]] += ((const scalar *)v)[l];
}

/* The functions for pairs move v[0] at index[l] and v[1] at index[l] + 1, with half the loads and stores. */
#if LANES >= 4 && defined(PETSC_USE_REAL_DOUBLE)
typedef scalar pair __attribute__((vector_size(2 * sizeof(scalar)), aligned(sizeof(scalar)), may_alias));
  #define HALF(PAIR, l) _mm256_set_m128d(PAIR(l + 2), PAIR(l))
  #if LANES == 8
    #define JOIN(PAIR, l)   _mm512_insertf64x4(_mm512_castpd256_pd512(HALF(PAIR, l)), HALF(PAIR, l + 4), 1)
    #define ZIP(half, a, b) _mm512_unpack##half##_pd(a, b)
  #else
    #define JOIN(PAIR, l)   HALF(PAIR, l)
    #define ZIP(half, a, b) _mm256_unpack##half##_pd(a, b)
  #endif
  #define APART(l)    _mm_loadh_pd(_mm_load_sd(x + at[l]), x + at[l + 1])
  #define ADJACENT(l) _mm_loadu_pd(x + at[l])

/* Scalar loads: on the processors measured they beat the gather instructions. */
INLINE vec gather(const scalar *x, const int32_t *index)
{
  LOAD_INDICES(at, index);
  return JOIN(APART, 0);
}

INLINE void gather_pairs(const scalar *x, const int32_t *index, vec *v)
{
  LOAD_INDICES(at, index);
  const vec even = JOIN(ADJACENT, 0), odd = JOIN(ADJACENT, 1);
  v[0] = ZIP(lo, even, odd), v[1] = ZIP(hi, even, odd);
}

INLINE void scatter_add_pairs(scalar *y, const int32_t *index, const vec *v)
{
  const vec zipped[2] = {ZIP(lo, v[0], v[1]), ZIP(hi, v[0], v[1])};
  LOAD_INDICES(at, index);
  EACH_LANE *(pair *)(y + at[l]) += ((const pair *)(zipped + l % 2))[l / 2];
}
#else
INLINE vec gather(const scalar *x, const int32_t *index)
{
  vec v = ZERO;
  EACH_LANE LANE(v, l) = x[lane_index(index, l)];
  return v;
}
  #define gather_pairs(x, index, v)      ((v)[0] = gather(x, index), (v)[1] = gather(x + 1, index))
  #define scatter_add_pairs(y, index, v) (scatter_add(y, index, v), scatter_add(y + 1, index, v + 1))
#endif

INLINE double lane_sum(vec v)
{
  double sum = 0;
  EACH_LANE sum += REAL(LANE(v, l));
  return sum;
}

/* NaN for a negative argument, which is how indefiniteness reaches the caller. */
INLINE vec inverse_sqrt(vec v)
{
  vec root = ZERO;
  for (int l = 0; l < LANES; l++) LANE(root, l) = sqrt(REAL(LANE(v, l)));
  return 1 / root;
}
