/* petscbras.h at 73fcd80: elements on a Mat and on the IS of a split, with a skipped DOF and a constrained row.
   The operator is diagonal, so that BRAS must be its inverse. */
#include <petscbras.h>
#include <petscksp.h>

int main(int argc, char **argv)
{
  const PetscScalar matrices[] = {2, 0, 0, 5, 4, 0, 0, 7};
  PetscInt          first;
  PetscReal         error = 0, norm;
  Mat               A;
  Vec               x, b;
  IS                all;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, 3, 3, PETSC_DETERMINE, PETSC_DETERMINE, 1, NULL, 0, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &first, NULL));
  const PetscInt dofs[] = {first, first + 1, first + 2, -1}, fixed[] = {first};
  for (PetscInt k = 0; k < 3; k++) PetscCall(MatSetValue(A, first + k, first + k, k ? 6 - k : 1, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(MatGetDiagonal(A, b));
  PetscCall(ISCreateStride(PETSC_COMM_WORLD, 3, first, 1, &all));

  for (int split = 1; split >= 0; split--) {
    PC  pc;
    Mat block = A;
    PetscCall(PetscBrasAttachElements(split ? (PetscObject)all : (PetscObject)A, 2, 2, dofs, matrices, 1, fixed));
    if (split) { /* what fieldsplit does with an IS */
      PetscObject near;
      PetscCall(MatDuplicate(A, MAT_COPY_VALUES, &block));
      PetscCall(PetscObjectQuery((PetscObject)all, "nearnullspace", &near));
      PetscCall(MatSetNearNullSpace(block, (MatNullSpace)near));
    }
    PetscCall(PCCreate(PETSC_COMM_WORLD, &pc));
    PetscCall(PCSetType(pc, "bras"));
    PetscCall(PCSetOperators(pc, block, block));
    PetscCall(PCApply(pc, b, x));
    PetscCall(VecShift(x, -1));
    PetscCall(VecNorm(x, NORM_INFINITY, &norm));
    error = PetscMax(error, norm);
    PetscCall(PCDestroy(&pc));
    if (split) PetscCall(MatDestroy(&block));
  }
  PetscCall(ISDestroy(&all));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(MatDestroy(&A));
  PetscCall(PetscFinalize());
  return !(error < 1e-6);
}
