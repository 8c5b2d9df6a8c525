static const char help[] = "Solves with the P1 mass matrix of a graded interval whose left end is fixed.\n";

/* mpicc examples/mass.c -o mass -I"$(petsc-bras include)" -I$PETSC_DIR/include -L$PETSC_DIR/lib -Wl,-rpath,$PETSC_DIR/lib -lpetsc
   mpiexec -n 2 ./mass -dll_append "$(petsc-bras library)" -ksp_type bras -pc_type bras */
#include <petscbras.h>
#include <petscksp.h>

int main(int argc, char **argv)
{
  const PetscInt total = 1000, fixed = 0;
  PetscInt       first, last, cells, iterations, *dofs;
  PetscScalar   *matrices;
  PetscReal      error;
  PetscBool      attach = PETSC_TRUE;
  Mat            M;
  Vec            x, b;
  KSP            ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-attach", &attach, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, total + 1, total + 1, 3, NULL, 2, NULL, &M));
  PetscCall(MatGetOwnershipRange(M, &first, &last));
  cells = PetscMin(last, total) - first; /* those that start at this rank's rows */
  PetscCall(PetscMalloc2(2 * cells, &dofs, 4 * cells, &matrices));
  for (PetscInt c = 0; c < cells; c++) {
    const PetscReal h = 1 + (first + c) % 7;
    dofs[2 * c] = first + c, dofs[2 * c + 1] = first + c + 1;
    matrices[4 * c] = matrices[4 * c + 3] = h / 3, matrices[4 * c + 1] = matrices[4 * c + 2] = h / 6;
    PetscCall(MatSetValues(M, 2, dofs + 2 * c, 2, dofs + 2 * c, matrices + 4 * c, ADD_VALUES));
  }
  PetscCall(MatAssemblyBegin(M, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(M, MAT_FINAL_ASSEMBLY));
  PetscCall(MatZeroRowsColumns(M, 1, &fixed, 2, NULL, NULL));

  if (attach) PetscCall(PetscBrasAttachElements((PetscObject)M, cells, 2, dofs, matrices, 1, &fixed));
  PetscCall(PetscFree2(dofs, matrices));

  PetscCall(MatCreateVecs(M, &x, &b));
  PetscCall(MatGetRowSum(M, b)); /* so that the solution is 1 */
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, M, M));
  PetscCall(KSPSetTolerances(ksp, 1e-12, PETSC_CURRENT, PETSC_CURRENT, PETSC_CURRENT));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecShift(x, -1));
  PetscCall(VecNorm(x, NORM_INFINITY, &error));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " iterations, error %.1e\n", iterations, (double)error));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&M));
  PetscCall(PetscFinalize());
  return !(error < 1e-9);
}
