/* blocks.h for the commonest sizes of cell, with all loops written out. */
#define UNROLL_CELL UNROLL
#include "blocks.h"

INLINE double apply_size(int format, count n, const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  const count entry = format == PACKED || format == FACTOR_DOUBLE ? sizeof(vec) : sizeof(single_vec);
  count       ahead = 0;
  vec         xk[12], yk[12];

  /* The data of the smallest cells come in bursts too short for the hardware's prefetcher. */
  if (format == SCALED) ahead = n * entry;
  else if (n <= 6 && (format == PACKED || format > SCALED)) ahead = TRI(n) * entry;
  return apply_batches(format, n, ahead, B, first, last, x, y, xk, yk);
}

INLINE double apply_format(int format, const Blocks *B, count first, count last, const scalar *x, scalar *y)
{
  switch (B->n) {
  case 3: return apply_size(format, 3, B, first, last, x, y);
  case 4: return apply_size(format, 4, B, first, last, x, y);
  case 6: return apply_size(format, 6, B, first, last, x, y);
  case 8: return apply_size(format, 8, B, first, last, x, y);
  case 9: return apply_size(format, 9, B, first, last, x, y);
  case 10: return apply_size(format, 10, B, first, last, x, y);
  default: return apply_size(format, 12, B, first, last, x, y);
  }
}

/* NULL if the size is none of those. */
Apply *small_kernel(const Blocks *B)
{
  return B->n >= 3 && B->n <= 12 && B->n != 5 && B->n != 7 && B->n != 11 ? by_format[B->format] : NULL;
}
