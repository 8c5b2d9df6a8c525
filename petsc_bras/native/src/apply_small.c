/* The kernels of blocks.h for the commonest sizes of cell, with all loops written out. */
#define UNROLL_CELL UNROLL
#include "blocks.h"

/* Applies blocks whose format and size n are known to the compiler. */
INLINE double apply_size(int format, count n, const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  const count entry_bytes = format == PACKED || format == FACTOR_DOUBLE ? sizeof(vec) : sizeof(single_vec);
  count       ahead       = 0;
  vec         xk[12];
  vec         yk[12];

  /* The data of the smallest cells come in bursts too short for the hardware's prefetcher. */
  if (format == SCALED) ahead = n * entry_bytes;
  else if (n <= 6 && (format == PACKED || format > SCALED)) ahead = TRI(n) * entry_bytes;
  return apply_batches(format, n, ahead, B, first, last, x, y, xk, yk);
}

/* Applies blocks in the given format, whose size must be one that small_kernel() accepts. */
INLINE double apply_format(int format, const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  switch (B->n) {
  case 3:
    return apply_size(format, 3, B, first, last, x, y);
  case 4:
    return apply_size(format, 4, B, first, last, x, y);
  case 6:
    return apply_size(format, 6, B, first, last, x, y);
  case 8:
    return apply_size(format, 8, B, first, last, x, y);
  case 9:
    return apply_size(format, 9, B, first, last, x, y);
  case 10:
    return apply_size(format, 10, B, first, last, x, y);
  default:
    return apply_size(format, 12, B, first, last, x, y);
  }
}

/* Returns the kernel for these blocks, or NULL if their size is none of those above. */
Apply *small_kernel(const Blocks *B)
{
  if (B->n < 3 || B->n > 12 || B->n == 5 || B->n == 7 || B->n == 11) return NULL;
  return by_format[B->format];
}
