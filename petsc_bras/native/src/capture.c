/* A matrix that assembles nothing, but keeps some of the element matrices that it is given. */
#include <petsc/private/matimpl.h>

/* Where the element matrices go. Keep in step with captured() in frontends/dolfinx/points.py. */
typedef struct {
  int64_t      seen;     /* the number of matrices given so far; it starts below zero to pass over so many */
  int64_t      capacity; /* the most matrices to keep */
  int64_t      entries;  /* the number of values in each */
  PetscInt    *rows;     /* their rows, one matrix after another */
  PetscScalar *values;   /* their values, likewise */
} Capture;

/* Implements MatSetValuesLocal(): copies the rows and the values, if this matrix is one of those wanted. */
static PetscErrorCode Keep(Mat shell, PetscInt m, const PetscInt rows[], PetscInt n, const PetscInt columns[],
                           const PetscScalar values[], InsertMode mode)
{
  Capture *capture;

  PetscFunctionBegin;
  PetscCall(MatShellGetContext(shell, &capture));
  const int64_t k = capture->seen;
  capture->seen++;
  if (k < 0 || k >= capture->capacity) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscArraycpy(capture->rows + k * m, rows, m));
  PetscCall(PetscArraycpy(capture->values + k * capture->entries, values, capture->entries));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Makes a MATSHELL copy to `capture` the element matrices that it is given. */
PetscErrorCode PetscBrasCapture(Mat shell, Capture *capture)
{
  shell->ops->setvalueslocal        = Keep;
  shell->ops->setvaluesblockedlocal = Keep;
  return MatShellSetContext(shell, capture);
}
