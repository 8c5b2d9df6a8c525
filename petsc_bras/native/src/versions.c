/* All that differs between the supported versions of PETSc. */
#include <petsc/private/kspimpl.h>

/* Composes the original Pmat on the transposed copy that a KSP holds under -ksp_use_explicittranspose.
   PETSc 3.25 makes the copy the KSP's operator for good, and does not keep the original. */
PetscErrorCode PetscBrasComposeOriginal(KSP ksp, const char key[])
{
#if PETSC_VERSION_GE(3, 26, 0)
  if (ksp->transpose.BT) return PetscObjectCompose((PetscObject)ksp->transpose.BT, key, (PetscObject)ksp->transpose.B);
#endif
  return PETSC_SUCCESS;
}

/* Solves for one column of a KSPMatSolve() or KSPMatSolveTranspose(), whichever is running. */
PetscErrorCode PetscBrasSolveAsAsked(KSP ksp, Vec b, Vec x)
{
#if PETSC_VERSION_GE(3, 26, 0)
  const PetscBool transposed = ksp->transpose.solve_requested;
#else
  const PetscBool transposed = ksp->transpose_solve;
#endif

  if (transposed) return KSPSolveTranspose(ksp, b, x);
  return KSPSolve(ksp, b, x);
}
