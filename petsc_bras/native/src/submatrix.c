/* Objects composed on a matrix do not reach its submatrices. This makes its diagonal ones tell where they come from. */
#include <petsc/private/matimpl.h>

/* Keep in step with frontends/attached.py and frontends/inherited.py. */
#define ELEMENTS "petsc_bras_elements"
#define LINK     "petsc_bras_link"
#define OWN      "PetscBrasOwnSubMatrix_C"

PetscErrorCode PetscBrasLinkSubMatrices(Mat whole);

/* A link holds the "rows" and the "whole": the carrier of the parent's elements, or else the parent's own link. It
   cannot hold the parent, which may hold the submatrix. */
static PetscErrorCode Link(Mat whole, IS rows, Mat part)
{
  PetscObject source, link, known_source = NULL, known_rows = NULL;

  PetscFunctionBegin;
  PetscCall(PetscObjectQuery((PetscObject)whole, ELEMENTS, &source));
  if (!source) PetscCall(PetscObjectQuery((PetscObject)whole, LINK, &source));
  PetscCall(PetscObjectQuery((PetscObject)part, LINK, &link));
  if (link) PetscCall(PetscObjectQuery(link, "whole", &known_source));
  if (link) PetscCall(PetscObjectQuery(link, "rows", &known_rows));
  if (!source || (source == known_source && (PetscObject)rows == known_rows)) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(ISCreateStride(PETSC_COMM_SELF, 0, 0, 1, (IS *)&link));
  PetscCall(PetscObjectCompose(link, "whole", source));
  PetscCall(PetscObjectCompose(link, "rows", (PetscObject)rows));
  PetscCall(PetscObjectCompose((PetscObject)part, LINK, link));
  PetscCall(PetscObjectDestroy(&link));
  PetscCall(PetscBrasLinkSubMatrices(part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CreateSubMatrix(Mat whole, IS rows, IS columns, MatReuse reuse, Mat *part)
{
  PetscErrorCode error;
  PetscBool      diagonal = PETSC_TRUE;

  PetscFunctionBegin;
  PetscCall(PetscObjectQueryFunction((PetscObject)whole, OWN, &whole->ops->createsubmatrix));
  error                       = MatCreateSubMatrix(whole, rows, columns, reuse, part);
  whole->ops->createsubmatrix = CreateSubMatrix;
  PetscCall(error);
  if (rows != columns) PetscCall(ISEqualUnsorted(rows, columns, &diagonal));
  PetscCallMPI(MPIU_Allreduce(MPI_IN_PLACE, &diagonal, 1, MPI_C_BOOL, MPI_LAND, PetscObjectComm((PetscObject)whole)));
  if (diagonal && *part && *part != whole) PetscCall(Link(whole, rows, *part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscBrasLinkSubMatrices(Mat whole)
{
  PetscFunctionBegin;
  if (whole->ops->createsubmatrix == CreateSubMatrix) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscObjectComposeFunction((PetscObject)whole, OWN, whole->ops->createsubmatrix));
  whole->ops->createsubmatrix = CreateSubMatrix;
  PetscFunctionReturn(PETSC_SUCCESS);
}
