/* Obtains a DMPlex's element matrices by letting PETSc assemble into a matrix that only records them. */
#include <petscdmplex.h>
#include <petscds.h>

/* The element matrices that have been recorded. */
typedef struct {
  PetscSegBuffer sizes;  /* the number of rows in each */
  PetscSegBuffer rows;   /* their rows, one matrix after another */
  PetscSegBuffer values; /* their values, likewise */
} Recording;

/* Appends `count` items of `unit` bytes to a buffer. */
static PetscErrorCode Append(PetscSegBuffer buffer, PetscCount count, size_t unit, const void *data)
{
  char *target;

  PetscFunctionBegin;
  PetscCall(PetscSegBufferGet(buffer, count, &target));
  PetscCall(PetscMemcpy(target, data, count * unit));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements MatSetValues(), by recording one element matrix. */
static PetscErrorCode RecordValues(Mat recorder, PetscInt m, const PetscInt rows[], PetscInt n,
                                   const PetscInt columns[], const PetscScalar values[], InsertMode mode)
{
  Recording *recording;

  PetscFunctionBegin;
  PetscCall(MatShellGetContext(recorder, &recording));
  PetscCall(Append(recording->sizes, 1, sizeof(PetscInt), &m));
  PetscCall(Append(recording->rows, m, sizeof(PetscInt), rows));
  PetscCall(Append(recording->values, (PetscCount)m * m, sizeof(PetscScalar), values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements MatZeroEntries(), which PETSc calls before it assembles. */
static PetscErrorCode DoNothing(Mat recorder)
{
  return PETSC_SUCCESS;
}

/* Pointwise functions are not told their field, so the number of its components is left here. */
#define MOST_FIELDS 8
static PetscInt components[MOST_FIELDS];

/* Defines the pointwise Jacobian of field f's mass matrix. */
#define IDENTITY(f) \
  static void Identity##f(PetscInt dim, PetscInt Nf, PetscInt NfAux, const PetscInt uOff[], const PetscInt uOff_x[], \
                          const PetscScalar u[], const PetscScalar u_t[], const PetscScalar u_x[], \
                          const PetscInt aOff[], const PetscInt aOff_x[], const PetscScalar a[], \
                          const PetscScalar a_t[], const PetscScalar a_x[], PetscReal t, PetscReal shift, \
                          const PetscReal x[], PetscInt numConstants, const PetscScalar constants[], PetscScalar g0[]) \
  { \
    for (PetscInt c = 0; c < components[f]; c++) g0[c * components[f] + c] = 1; \
  }
IDENTITY(0)
IDENTITY(1)
IDENTITY(2)
IDENTITY(3)
IDENTITY(4)
IDENTITY(5)
IDENTITY(6)
IDENTITY(7)

/* Creates a copy of `dm` whose Jacobian is the mass matrix of all its fields. */
static PetscErrorCode CloneForMass(DM dm, DM *mass)
{
  static PetscPointJacFn *const identity[MOST_FIELDS] = {Identity0, Identity1, Identity2, Identity3,
                                                         Identity4, Identity5, Identity6, Identity7};

  PetscSection  section;
  PetscWeakForm form;
  PetscDS       ds;
  PetscInt      fields;

  PetscFunctionBegin;
  PetscCall(DMGetNumFields(dm, &fields));
  PetscCheck(fields <= MOST_FIELDS, PetscObjectComm((PetscObject)dm), PETSC_ERR_SUP,
             "petsc-bras reads at most %d fields of a DMPlex; use fieldsplit", MOST_FIELDS);

  PetscCall(DMClone(dm, mass));
  PetscCall(DMCopyDisc(dm, *mass));
  PetscCall(DMGetLocalSection(dm, &section));
  PetscCall(DMSetLocalSection(*mass, section));

  PetscCall(DMGetDS(*mass, &ds));
  PetscCall(PetscDSGetWeakForm(ds, &form));
  PetscCall(PetscWeakFormClear(form));
  for (PetscInt f = 0; f < fields; f++) {
    PetscCall(PetscSectionGetFieldComponents(section, f, &components[f]));
    PetscCall(PetscDSSetJacobian(ds, f, f, identity[f], NULL, NULL, NULL));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Composes a buffer's contents on `holder` as an IS, and destroys the buffer. */
static PetscErrorCode ComposeIndices(PetscObject holder, const char name[], PetscSegBuffer *buffer)
{
  PetscCount size;
  PetscInt  *indices;
  IS         is;

  PetscFunctionBegin;
  PetscCall(PetscSegBufferGetSize(*buffer, &size));
  PetscCall(PetscSegBufferExtractInPlace(*buffer, &indices));
  PetscCall(ISCreateGeneral(PETSC_COMM_SELF, (PetscInt)size, indices, PETSC_COPY_VALUES, &is));
  PetscCall(PetscObjectCompose(holder, name, (PetscObject)is));
  PetscCall(ISDestroy(&is));
  PetscCall(PetscSegBufferDestroy(buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Composes a buffer's contents on `holder` as a Vec, and destroys the buffer. */
static PetscErrorCode ComposeValues(PetscObject holder, const char name[], PetscSegBuffer *buffer)
{
  PetscCount   size;
  PetscScalar *values;
  Vec          vector;

  PetscFunctionBegin;
  PetscCall(PetscSegBufferGetSize(*buffer, &size));
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, (PetscInt)size, &vector));
  PetscCall(VecGetArrayWrite(vector, &values));
  PetscCall(PetscSegBufferExtractTo(*buffer, values));
  PetscCall(VecRestoreArrayWrite(vector, &values));
  PetscCall(PetscObjectCompose(holder, name, (PetscObject)vector));
  PetscCall(VecDestroy(&vector));
  PetscCall(PetscSegBufferDestroy(buffer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Creates a recording of the element matrices of a DM's Jacobian at u = 0. `like` is a matrix with the same rows. */
static PetscErrorCode RecordJacobian(DM dm, Mat like, Recording *recording)
{
  MPI_Comm     comm = PetscObjectComm((PetscObject)like);
  PetscFormKey key  = {NULL, 0, 0, 0};
  PetscInt     m;
  PetscInt     first;
  PetscInt     last;
  Mat          recorder;
  Vec          u;
  IS           cells;

  PetscFunctionBegin;
  PetscCall(PetscSegBufferCreate(sizeof(PetscInt), 1024, &recording->sizes));
  PetscCall(PetscSegBufferCreate(sizeof(PetscInt), 1024, &recording->rows));
  PetscCall(PetscSegBufferCreate(sizeof(PetscScalar), 1024, &recording->values));

  PetscCall(MatGetLocalSize(like, &m, NULL));
  PetscCall(MatCreateShell(comm, m, m, PETSC_DETERMINE, PETSC_DETERMINE, recording, &recorder));
  PetscCall(MatShellSetOperation(recorder, MATOP_SET_VALUES, (PetscErrorCodeFn *)RecordValues));
  PetscCall(MatShellSetOperation(recorder, MATOP_ZERO_ENTRIES, (PetscErrorCodeFn *)DoNothing));

  PetscCall(DMCreateLocalVector(dm, &u));
  PetscCall(DMPlexGetSimplexOrBoxCells(dm, 0, &first, &last));
  PetscCall(ISCreateStride(PETSC_COMM_SELF, last - first, first, 1, &cells));
  PetscCall(DMPlexComputeJacobianByKey(dm, key, cells, 0, 0, u, NULL, recorder, recorder, NULL));

  PetscCall(ISDestroy(&cells));
  PetscCall(VecDestroy(&u));
  PetscCall(MatDestroy(&recorder));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Composes "sizes", "rows" and "values" on `holder`: each cell's part of the Jacobian at u = 0, or of the mass matrix.
   Composes nothing if the Jacobian is wanted and there is none. Collective. */
PetscErrorCode PetscBrasRecordPlex(DM dm, Mat like, int64_t jacobian, PetscObject holder)
{
  PetscBool  has_jacobian;
  PetscCount size;
  PetscDS    ds;
  Recording  recording;

  PetscFunctionBegin;
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(PetscDSHasJacobian(ds, &has_jacobian));
  if (jacobian && !has_jacobian) PetscFunctionReturn(PETSC_SUCCESS);

  if (jacobian) {
    PetscCall(RecordJacobian(dm, like, &recording));
  } else {
    DM mass;

    PetscCall(CloneForMass(dm, &mass));
    PetscCall(RecordJacobian(mass, like, &recording));
    PetscCall(DMDestroy(&mass));
  }

  PetscCall(PetscSegBufferGetSize(recording.values, &size));
  int fits = size < PETSC_INT_MAX;
  PetscCallMPI(MPIU_Allreduce(MPI_IN_PLACE, &fits, 1, MPI_INT, MPI_MIN, PetscObjectComm((PetscObject)like)));
  PetscCheck(fits, PetscObjectComm((PetscObject)like), PETSC_ERR_SUP,
             "petsc-bras: the element matrices of a rank's DMPlex have more values than a PetscInt counts. "
             "Use more ranks, or a PETSc with 64-bit indices");

  PetscCall(ComposeIndices(holder, "sizes", &recording.sizes));
  PetscCall(ComposeIndices(holder, "rows", &recording.rows));
  PetscCall(ComposeValues(holder, "values", &recording.values));
  PetscFunctionReturn(PETSC_SUCCESS);
}
