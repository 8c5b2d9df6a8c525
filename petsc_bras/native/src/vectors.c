/* The vector updates of one iteration, fused. Each clears w for the next operator to add into.
   The vectors are padded with zeros to a multiple of LANES. */
#include "lanes.h"

/* r -= alpha w; w = 0. Returns |r|^2. */
double update_residual(count size, double alpha, vec *restrict r, vec *restrict w)
{
  vec norm = ZERO;

  for (count i = 0; i < size / LANES; i++) {
    r[i] -= (PetscReal)alpha * w[i];
    w[i] = ZERO;
    norm += ABS2(r[i]);
  }
  return lane_sum(norm);
}

/* x += alpha p; p = gamma w + beta p; w = 0. */
void update_direction(count size, double alpha, double beta, double gamma, vec *restrict x, vec *restrict p, vec *restrict w)
{
  for (count i = 0; i < size / LANES; i++) {
    x[i] += (PetscReal)alpha * p[i];
    p[i] = (PetscReal)gamma * w[i] + (PetscReal)beta * p[i];
    w[i] = ZERO;
  }
}

/* A position-dependent hash of 32-bit words, at memory speed. */
uint64_t checksum(count size, const uint32_t *words)
{
  uint64_t sum = 0;

  for (count i = 0; i < size; i++) {
    const uint64_t mixed = (words[i] + (uint64_t)i * 0x9E3779B97F4A7C15u) * 0xBF58476D1CE4E5B9u;
    sum += mixed ^ (mixed >> 29);
  }
  return sum;
}
