/* Give -pc_type bras the element matrices of an operator, from C or C++.

   Nothing needs linking. Run the program with  -dll_append "$(petsc-bras library)" -pc_type bras  */
#pragma once
#include <petscmat.h>

/* Attaches copies of this rank's own cells to `target`: a Mat, or the IS of a fieldsplit block. Collective.
   Each cell must be given on exactly one rank. Call it again whenever the operator changes.

   cells, n   the number of cells on this rank, which may be 0, and of DOFs in each
   dofs       cells * n global rows (of the block, for an IS); a negative one is skipped, as by MatSetValues()
   matrices   cells * n * n values, cell by cell and row by row; their number must fit a PetscInt
   nfixed     the length of `fixed`
   fixed      global rows under Dirichlet conditions, as given to MatZeroRowsColumns(); NULL if nfixed is 0 */
static inline PetscErrorCode PetscBrasAttachElements(PetscObject target, PetscInt cells, PetscInt n,
                                                     const PetscInt dofs[], const PetscScalar matrices[],
                                                     PetscInt nfixed, const PetscInt fixed[])
{
  MPI_Comm     comm;
  PetscClassId kind;
  PetscObject  holder = target;
  PetscInt     least;
  PetscInt     fits;
  PetscScalar *values;
  Vec          blocks;
  IS           rows;
  IS           constrained;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectGetComm(target, &comm));

  /* Check the sizes on all ranks together, so that none is left waiting. */
  least = PetscMin(PetscMin(cells, nfixed), n - 1);
  PetscCallMPI(MPIU_Allreduce(MPI_IN_PLACE, &least, 1, MPIU_INT, MPI_MIN, comm));
  PetscCheck(least >= 0, comm, PETSC_ERR_ARG_OUTOFRANGE,
             "PetscBrasAttachElements() needs cells >= 0, n >= 1 and nfixed >= 0 on every rank");

  /* In floating point, as the product may not fit any integer. */
  fits = (double)cells * (double)n * (double)n < (double)PETSC_INT_MAX;
  PetscCallMPI(MPIU_Allreduce(MPI_IN_PLACE, &fits, 1, MPIU_INT, MPI_MIN, comm));
  PetscCheck(fits, comm, PETSC_ERR_ARG_OUTOFRANGE,
             "PetscBrasAttachElements() got more values on a rank than a PetscInt counts. "
             "Use more ranks, or a PETSc with 64-bit indices");

  /* From an IS to its block, fieldsplit passes on only the near-null space. So that holds the elements. */
  PetscCall(PetscObjectGetClassId(target, &kind));
  if (kind == IS_CLASSID) {
    PetscCall(PetscObjectQuery(target, "nearnullspace", &holder));
    if (!holder) {
      MatNullSpace constants;

      PetscCall(MatNullSpaceCreate(comm, PETSC_TRUE, 0, NULL, &constants));
      holder = (PetscObject)constants;
      PetscCall(PetscObjectCompose(target, "nearnullspace", holder));
      PetscCall(MatNullSpaceDestroy(&constants));
    }
  }

  /* Copy the arrays into PETSc objects. */
  PetscCall(ISCreateGeneral(PETSC_COMM_SELF, cells * n, dofs, PETSC_COPY_VALUES, &rows));
  PetscCall(ISCreateGeneral(PETSC_COMM_SELF, nfixed, fixed, PETSC_COPY_VALUES, &constrained));
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, cells * n * n, &blocks));
  PetscCall(VecGetArrayWrite(blocks, &values));
  PetscCall(PetscArraycpy(values, matrices, cells * n * n));
  PetscCall(VecRestoreArrayWrite(blocks, &values));

  /* Hand those over to the holder, where the solvers look for them. */
  PetscCall(PetscObjectCompose(holder, "petscbras_dofs", (PetscObject)rows));
  PetscCall(PetscObjectCompose(holder, "petscbras_fixed", (PetscObject)constrained));
  PetscCall(PetscObjectCompose(holder, "petscbras_matrices", (PetscObject)blocks));
  PetscCall(ISDestroy(&rows));
  PetscCall(ISDestroy(&constrained));
  PetscCall(VecDestroy(&blocks));
  PetscFunctionReturn(PETSC_SUCCESS);
}
