/* What the processor that runs this can do. Compiled for the oldest instruction set. */
#include <string.h>

/* Returns whether the processor has an instruction set, named as in INSTRUCTION_SETS of native/build.py. */
int PetscBrasSupports(const char *name)
{
#if defined(__x86_64__)
  const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const int avx512 =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");

  if (!strcmp(name, "avx2")) return avx2;
  if (!strcmp(name, "avx512")) return avx2 && avx512;
#endif
  return !strcmp(name, "generic");
}
