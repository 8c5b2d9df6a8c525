static const char help[] = "Solves with the P1 mass matrix of a graded interval whose left end is fixed.\n";

/* mpicc examples/mass.c -o mass -I"$(petsc-bras include)" -I$PETSC_DIR/include \
     -L$PETSC_DIR/lib -Wl,-rpath,$PETSC_DIR/lib -lpetsc
   mpiexec -n 2 ./mass -dll_append "$(petsc-bras library)" -ksp_type bras -pc_type bras */
#include <petscbras.h>
#include <petscksp.h>

/* Assembles the mass matrix and, if `attach`, gives BRAS the element matrices that it is the sum of. */
static PetscErrorCode CreateMassMatrix(PetscInt total_cells, PetscBool attach, Mat *M)
{
  const PetscInt size      = total_cells + 1;
  const PetscInt fixed_row = 0;
  PetscInt       first, last, cells;
  PetscInt      *dofs;
  PetscScalar   *matrices;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, size, size, 3, NULL, 2, NULL, M));

  /* Cell k has the DOFs k and k + 1. Each rank takes the cells that start at its own rows. */
  PetscCall(MatGetOwnershipRange(*M, &first, &last));
  cells = PetscMin(last, total_cells) - first;
  PetscCall(PetscMalloc2(2 * cells, &dofs, 4 * cells, &matrices));
  for (PetscInt c = 0; c < cells; c++) {
    const PetscReal length = 1 + (first + c) % 7;
    PetscInt       *rows   = dofs + 2 * c;
    PetscScalar    *matrix = matrices + 4 * c;

    rows[0]   = first + c;
    rows[1]   = first + c + 1;
    matrix[0] = length / 3;
    matrix[1] = length / 6;
    matrix[2] = length / 6;
    matrix[3] = length / 3;
    PetscCall(MatSetValues(*M, 2, rows, 2, rows, matrix, ADD_VALUES));
  }
  PetscCall(MatAssemblyBegin(*M, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*M, MAT_FINAL_ASSEMBLY));

  /* The diagonal entry of a constrained row need not be 1. */
  PetscCall(MatZeroRowsColumns(*M, 1, &fixed_row, 2, NULL, NULL));

  /* The arrays are copied, so they can be freed at once. */
  if (attach) PetscCall(PetscBrasAttachElements((PetscObject)*M, cells, 2, dofs, matrices, 1, &fixed_row));
  PetscCall(PetscFree2(dofs, matrices));
  PetscFunctionReturn(PETSC_SUCCESS);
}

int main(int argc, char **argv)
{
  PetscBool attach = PETSC_TRUE;
  PetscInt  iterations;
  PetscReal error;
  Mat       M;
  Vec       x, b;
  KSP       ksp;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PetscOptionsGetBool(NULL, NULL, "-attach", &attach, NULL));
  PetscCall(CreateMassMatrix(1000, attach, &M));

  /* With the row sums as the right-hand side, the solution is 1 everywhere. */
  PetscCall(MatCreateVecs(M, &x, &b));
  PetscCall(MatGetRowSum(M, b));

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
  return error < 1e-9 ? 0 : 1;
}
