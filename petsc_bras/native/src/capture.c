/* A matrix that assembles nothing, but keeps some of the element matrices that it is given. */
#include <petsc/private/matimpl.h>

/* Keep in step with captured() in frontends/dolfinx/points.py. `seen` starts below zero, to pass over so many. */
typedef struct {
  int64_t      seen, room, entries;
  PetscInt    *rows;
  PetscScalar *values;
} Capture;

static PetscErrorCode Keep(Mat shell, PetscInt m, const PetscInt rows[], PetscInt n, const PetscInt columns[],
                           const PetscScalar values[], InsertMode mode)
{
  Capture *capture;

  PetscFunctionBegin;
  PetscCall(MatShellGetContext(shell, &capture));
  const int64_t k = capture->seen++;
  if (k < 0 || k >= capture->room) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscArraycpy(capture->rows + k * m, rows, m));
  PetscCall(PetscArraycpy(capture->values + k * capture->entries, values, capture->entries));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscBrasCapture(Mat shell, Capture *capture)
{
  shell->ops->setvalueslocal = shell->ops->setvaluesblockedlocal = Keep;
  return MatShellSetContext(shell, capture);
}
