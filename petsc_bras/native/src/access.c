/* The PETSc calls and facts that petsc4py lacks. */
#include <petsc/private/kspimpl.h>
#include <petsc/private/pcimpl.h>
#include <petscsnes.h>

/* Gets two numbers that identify a matrix's pattern, and one that changes with its values. */
PetscErrorCode PetscBrasState(Mat A, int64_t state[3])
{
  PetscObjectState pattern;

  PetscFunctionBegin;
  PetscCall(MatGetNonzeroState(A, &pattern));
  state[0] = ((PetscObject)A)->id;
  state[1] = pattern;
  state[2] = ((PetscObject)A)->state;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Gives an inner PC the outer one's error policy, for which petsc4py has no getter. */
PetscErrorCode PetscBrasInheritErrors(PC outer, PC inner)
{
  return PCSetErrorIfFailure(inner, outer->erroriffailure);
}

/* Composes on a Schur complement, under `key`, the KSP of its first block. Composing is the one way to hand petsc4py an
   object that it has no getter for. */
PetscErrorCode PetscBrasComposeFirstSplit(Mat schur, const char key[])
{
  KSP ksp;

  PetscFunctionBegin;
  PetscCall(MatSchurComplementGetKSP(schur, &ksp));
  PetscCall(PetscObjectCompose((PetscObject)schur, key, (PetscObject)ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Makes a PCMG form its coarse operators as Galerkin products. */
PetscErrorCode PetscBrasGalerkin(PC multigrid)
{
  return PCMGSetGalerkin(multigrid, PC_MG_GALERKIN_BOTH);
}

/* Replaces `bits` with its bitwise or over an object's ranks. Collective. */
PetscErrorCode PetscBrasAnyBits(PetscObject object, int *bits)
{
  PetscFunctionBegin;
  PetscCallMPI(MPIU_Allreduce(MPI_IN_PLACE, bits, 1, MPI_INT, MPI_BOR, PetscObjectComm(object)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Returns whether a PC is set to reuse its preconditioner. */
int PetscBrasReuses(PC pc)
{
  return pc->reusepreconditioner;
}

/* Returns whether a KSP has a KSPGuess, as from -ksp_guess_type. */
int PetscBrasHasGuess(KSP ksp)
{
  return ksp->guess != NULL;
}

/* Tells whether a matrix supports MatMultTranspose(). */
PetscErrorCode PetscBrasHasTranspose(Mat A, int *answer)
{
  PetscBool has;

  PetscFunctionBegin;
  PetscCall(MatHasOperation(A, MATOP_MULT_TRANSPOSE, &has));
  *answer = has;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Adds Hermitian blocks, in the layout of lanes.h, through the local-to-global map; negative indices are skipped. */
PetscErrorCode PetscBrasInsert(Mat A, int64_t batches, int64_t n, int64_t lanes, const int32_t *index,
                               const PetscScalar *packed)
{
  PetscScalar *block;
  PetscInt    *dofs;

  PetscFunctionBegin;
  PetscCall(PetscMalloc2(n * n, &block, n, &dofs));
  for (int64_t b = 0; b < batches; b++) {
    for (int64_t l = 0; l < lanes; l++) {
      int64_t e = l; /* the position of this lane's entry (i, j) in `packed` */

      for (int64_t i = 0; i < n; i++) {
        dofs[i] = index[i * lanes + l];
        for (int64_t j = 0; j <= i; j++) {
          block[j * n + i] = PetscConj(packed[e]);
          block[i * n + j] = packed[e];
          e += lanes;
        }
      }
      PetscCall(MatSetValuesLocal(A, n, dofs, n, dofs, block, ADD_VALUES));
    }
    index += n * lanes;
    packed += n * (n + 1) / 2 * lanes;
  }
  PetscCall(PetscFree2(block, dofs));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Removes MATOP_MULT_DIAGONAL_BLOCK from a matrix whose diagonal block lacks it, having no inodes. An MPIAIJ matrix
   claims the operation even then, and PCEISENSTAT fails. */
PetscErrorCode PetscBrasAllowEisenstat(Mat matrix)
{
  Mat       block;
  PetscBool has;

  PetscFunctionBegin;
  PetscCall(MatGetDiagonalBlock(matrix, &block));
  PetscCall(MatHasOperation(block, MATOP_MULT_DIAGONAL_BLOCK, &has));
  if (!has) PetscCall(MatSetOperation(matrix, MATOP_MULT_DIAGONAL_BLOCK, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Composes on `holder` the rows that SNESVINEWTONRSLS has "kept", while it solves a reduced system with this DM; and
   the "whole" matrix, unless a library has taken the SNES's place in the DM. PETSc has no getter for either. */
PetscErrorCode PetscBrasComposeReduction(DM dm, PetscObject holder)
{
  struct {
    PetscInt size;                  /* the number of rows in the reduced system */
    IS       kept;                  /* those rows */
  }                     *reduction; /* the start of DM_SNESVI in PETSc's virs.c */
  KSPComputeOperatorsFn *compute;
  PetscObject            snes;
  Mat                    whole;

  PetscFunctionBegin;
  PetscCall(PetscObjectContainerQuery((PetscObject)dm, "VI", &reduction));
  PetscCall(PetscObjectCompose(holder, "kept", (PetscObject)reduction->kept));
  PetscCall(DMKSPGetComputeOperators(dm, &compute, &snes));
  if (snes && PetscCheckPointer(snes, PETSC_OBJECT) && snes->classid == SNES_CLASSID) {
    PetscCall(SNESGetJacobian((SNES)snes, NULL, &whole, NULL, NULL));
    PetscCall(PetscObjectCompose(holder, "whole", (PetscObject)whole));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The signature of checksum() in vectors.c. */
typedef uint64_t Checksum(int64_t words, const void *data);

/* Mixes into `sum` the checksums of the values that a matrix stores on this rank. */
static PetscErrorCode AddValues(Mat A, Checksum *checksum, uint64_t *sum)
{
  const PetscScalar *values;
  PetscBool          parallel;
  PetscBool          serial;
  PetscInt           first;
  PetscInt           last;
  PetscInt           length;
  Mat                blocks[2];
  MatInfo            info;

  PetscFunctionBegin;
  PetscCall(PetscObjectTypeCompare((PetscObject)A, MATMPIAIJ, &parallel));
  PetscCall(PetscObjectTypeCompare((PetscObject)A, MATSEQAIJ, &serial));
  if (parallel) {
    PetscCall(MatMPIAIJGetSeqAIJ(A, blocks, blocks + 1, NULL));
    for (int k = 0; k < 2; k++) PetscCall(AddValues(blocks[k], checksum, sum));
  } else if (serial) {
    PetscCall(MatGetInfo(A, MAT_LOCAL, &info));
    PetscCall(MatSeqAIJGetArrayRead(A, &values));
    *sum = 31 * *sum + checksum((int64_t)info.nz_used * (int64_t)sizeof(*values) / 4, values);
    PetscCall(MatSeqAIJRestoreArrayRead(A, &values));
  } else {
    PetscCall(MatGetOwnershipRange(A, &first, &last));
    PetscCall(MatGetRowUpperTriangular(A));
    for (PetscInt row = first; row < last; row++) {
      PetscCall(MatGetRow(A, row, &length, NULL, &values));
      *sum = 31 * *sum + checksum(length * (int64_t)sizeof(*values) / 4, values);
      PetscCall(MatRestoreRow(A, row, &length, NULL, &values));
    }
    PetscCall(MatRestoreRowUpperTriangular(A));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Computes a checksum of the values that an assembled matrix stores on this rank. */
PetscErrorCode PetscBrasChecksum(Mat A, Checksum *checksum, uint64_t *sum)
{
  *sum = 0;
  return AddValues(A, checksum, sum);
}
