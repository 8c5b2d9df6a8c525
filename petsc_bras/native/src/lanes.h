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

/* Each kind of scalar defines:

     vec          one scalar for each lane
     single       a scalar in single precision
     single_vec   one of those for each lane
     LANE(v, l)   lane l of v, which may be assigned to
     CONJ(v)      the complex conjugate
     REAL(v)      the real part
     WIDEN(v)     a single_vec as a vec
     NARROW(v)    a vec rounded to a single_vec */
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

#define INLINE    static inline __attribute__((always_inline))
#define UNROLL    _Pragma("GCC unroll 16")               /* unrolls the loop that follows */
#define EACH_LANE UNROLL for (int l = 0; l < LANES; l++) /* a loop whose variable is l */
#define TRI(i)    ((count)(i) * ((i) + 1) >> 1)          /* the number of entries in a triangle with i rows */
#define ZERO      ((vec){0})                             /* 0 in every lane */
#define SPLAT(s)  ((s) - ZERO)                           /* s in every lane */
#define ABS2(v)   REAL(CONJ(v) * (v))                    /* the squared modulus */

/* Returns index[l], which must not be negative. Loads limit the speed of these loops, so each brings two indices. */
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

/* Declares at[l] = index[l]. The empty assembly stops the compiler from hoisting or sharing these loads, and then
   spilling their results. */
#define LOAD_INDICES(at, index) \
  uint64_t at[LANES]; \
  __asm__ volatile("" : "+r"(index)); \
  EACH_LANE at[l] = lane_index(index, l)

/* Adds lane l of v to y[index[l]]. It takes one lane at a time, as neighbouring cells share DOFs. */
INLINE void scatter_add(scalar *y, const int32_t *index, const vec *v)
{
  LOAD_INDICES(at, index);
  EACH_LANE y[at[l]] += ((const scalar *)v)[l];
}

/* With AVX, a vector is put together from pairs of scalars. */
#if LANES >= 4 && defined(PETSC_USE_REAL_DOUBLE)
typedef scalar pair __attribute__((vector_size(2 * sizeof(scalar)), aligned(sizeof(scalar)), may_alias));
  /* PAIR(l) loads a pair. HALF joins those for l and l + 2, and JOIN those for l, l + 2, ... into a whole vector.
     ZIP interleaves the even (lo) or the odd (hi) lanes of two vectors. */
  #define HALF(PAIR, l) _mm256_set_m128d(PAIR(l + 2), PAIR(l))
  #if LANES == 8
    #define JOIN(PAIR, l)   _mm512_insertf64x4(_mm512_castpd256_pd512(HALF(PAIR, l)), HALF(PAIR, l + 4), 1)
    #define ZIP(half, a, b) _mm512_unpack##half##_pd(a, b)
  #else
    #define JOIN(PAIR, l)   HALF(PAIR, l)
    #define ZIP(half, a, b) _mm256_unpack##half##_pd(a, b)
  #endif
  /* The two kinds of PAIR: the entries of lanes l and l + 1, or that of lane l and its successor in memory. */
  #define APART(l)    _mm_loadh_pd(_mm_load_sd(x + at[l]), x + at[l + 1])
  #define ADJACENT(l) _mm_loadu_pd(x + at[l])

/* Returns x[index[l]] in lane l. It uses scalar loads: on the processors measured they beat the gather instructions. */
INLINE vec gather(const scalar *x, const int32_t *index)
{
  LOAD_INDICES(at, index);
  return JOIN(APART, 0);
}

/* Gathers v[0] from x[index[l]] and v[1] from x[index[l] + 1], with half the loads of two gathers. */
INLINE void gather_pairs(const scalar *x, const int32_t *index, vec *v)
{
  LOAD_INDICES(at, index);
  const vec even = JOIN(ADJACENT, 0);
  const vec odd  = JOIN(ADJACENT, 1);

  v[0] = ZIP(lo, even, odd);
  v[1] = ZIP(hi, even, odd);
}

/* Adds v[0] to y[index[l]] and v[1] to y[index[l] + 1], with half the loads and stores of two scatters. */
INLINE void scatter_add_pairs(scalar *y, const int32_t *index, const vec *v)
{
  const vec zipped[2] = {ZIP(lo, v[0], v[1]), ZIP(hi, v[0], v[1])};

  LOAD_INDICES(at, index);
  EACH_LANE {
    *(pair *)(y + at[l]) += ((const pair *)(zipped + l % 2))[l / 2];
  }
}
#else
/* Returns x[index[l]] in lane l. */
INLINE vec gather(const scalar *x, const int32_t *index)
{
  vec v = ZERO;

  EACH_LANE LANE(v, l) = x[lane_index(index, l)];
  return v;
}

/* Gathers v[0] from x[index[l]] and v[1] from x[index[l] + 1]. */
INLINE void gather_pairs(const scalar *x, const int32_t *index, vec *v)
{
  v[0] = gather(x, index);
  v[1] = gather(x + 1, index);
}

/* Adds v[0] to y[index[l]] and v[1] to y[index[l] + 1]. */
INLINE void scatter_add_pairs(scalar *y, const int32_t *index, const vec *v)
{
  scatter_add(y, index, v);
  scatter_add(y + 1, index, v + 1);
}
#endif

/* Returns the absolute value. */
INLINE double magnitude(scalar value)
{
#if defined(PETSC_USE_COMPLEX)
  return sqrt(ABS2(value));
#else
  return fabs(value);
#endif
}

/* Returns the sum of the lanes' real parts. */
INLINE double lane_sum(vec v)
{
  double sum = 0;

  EACH_LANE sum += REAL(LANE(v, l));
  return sum;
}

/* Returns 1 / sqrt(v). That is NaN for a negative argument, which is how indefiniteness reaches the caller. */
INLINE vec inverse_sqrt(vec v)
{
  vec root = ZERO;

  for (int l = 0; l < LANES; l++) LANE(root, l) = sqrt(REAL(LANE(v, l)));
  return 1 / root;
}
