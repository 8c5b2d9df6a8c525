/* All that differs between the supported versions of PETSc. */
#include <petsc/private/kspimpl.h>

/* Under -ksp_use_explicittranspose the KSP holds a transposed copy of Pmat. This composes the original on it.
   PETSc 3.25 makes the copy the KSP's operator for good, and does not keep the original. */
PetscErrorCode PetscBrasComposeOriginal(KSP ksp, const char key[])
{
#if PETSC_VERSION_GE(3, 26, 0)
  if (ksp->transpose.BT) return PetscObjectCompose((PetscObject)ksp->transpose.BT, key, (PetscObject)ksp->transpose.B);
#endif
  return PETSC_SUCCESS;
}

/* One column of a KSPMatSolve() or KSPMatSolveTranspose(). */
PetscErrorCode PetscBrasSolveAsAsked(KSP ksp, Vec b, Vec x)
{
#if PETSC_VERSION_GE(3, 26, 0)
  const PetscBool transposed = ksp->transpose.solve_requested;
#else
  const PetscBool transposed = ksp->transpose_solve;
#endif
  return transposed ? KSPSolveTranspose(ksp, b, x) : KSPSolve(ksp, b, x);
}
