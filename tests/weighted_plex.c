/* Solves with a weighted mass matrix that a PetscDS defines on triangles, under essential conditions. */
#include <petscdmplex.h>
#include <petscds.h>
#include <petscsnes.h>

static void weight(PetscInt dim, PetscInt Nf, PetscInt NfAux, const PetscInt uOff[], const PetscInt uOff_x[], const PetscScalar u[], const PetscScalar u_t[], const PetscScalar u_x[], const PetscInt aOff[], const PetscInt aOff_x[], const PetscScalar a[], const PetscScalar a_t[], const PetscScalar a_x[], PetscReal t, PetscReal shift, const PetscReal x[], PetscInt numConstants, const PetscScalar constants[], PetscScalar g0[])
{
  g0[0] = x[0] < 0.5 ? 1 : 100;
}

int main(int argc, char **argv)
{
  const PetscInt id = 1;
  PetscInt       iterations;
  PetscReal      error;
  DM             dm;
  DMLabel        label;
  PetscFE        fe;
  PetscDS        ds;
  Mat            M;
  Vec            x, b, u;
  KSP            ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsInsertString(NULL, "-dm_plex_simplex 0 -dm_plex_box_faces 4,4 -dm_refine 1 -dm_plex_transform_type refine_tosimplex"));
  PetscCall(DMCreate(PETSC_COMM_WORLD, &dm));
  PetscCall(DMSetType(dm, DMPLEX));
  PetscCall(DMSetFromOptions(dm));
  PetscCall(PetscFECreateLagrange(PETSC_COMM_SELF, 2, 1, PETSC_TRUE, 2, PETSC_DETERMINE, &fe));
  PetscCall(DMSetField(dm, 0, NULL, (PetscObject)fe));
  PetscCall(DMCreateDS(dm));
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(PetscDSSetJacobian(ds, 0, 0, weight, NULL, NULL, NULL));
  PetscCall(DMGetLabel(dm, "marker", &label));
  PetscCall(DMAddBoundary(dm, DM_BC_ESSENTIAL, "wall", label, 1, &id, 0, 0, NULL, NULL, NULL, NULL, NULL));
  PetscCall(DMCreateMatrix(dm, &M));
  PetscCall(DMCreateLocalVector(dm, &u));
  PetscCall(DMPlexSNESComputeJacobianFEM(dm, u, M, M, NULL));

  PetscCall(MatCreateVecs(M, &x, &b));
  PetscCall(MatGetRowSum(M, b));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, M, M));
  PetscCall(KSPSetTolerances(ksp, 1e-12, PETSC_CURRENT, PETSC_CURRENT, 20));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecShift(x, -1));
  PetscCall(VecNorm(x, NORM_INFINITY, &error));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " iterations, error %.1e\n", iterations, (double)error));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(PetscFinalize());
  return !(error < 1e-8);
}
