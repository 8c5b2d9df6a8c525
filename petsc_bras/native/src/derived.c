/* Objects composed on a matrix do not reach the matrices that PETSc derives from it. This makes its diagonal
   submatrices, its transposes and its copies tell where they come from. */
#include <petsc/private/matimpl.h>

/* Keep in step with frontends/attached.py and frontends/derived.py. */
#define ELEMENTS "petsc_bras_elements"
#define LINK     "petsc_bras_link"

/* How a matrix is derived from its parent. A submatrix counts as a copy. */
typedef enum { COPY, TRANSPOSE, ADJOINT } Kind;

PetscErrorCode PetscBrasLinkDerived(Mat whole);

/* Composes on the derived matrix `part` a link to the elements of its parent `whole`, if that has any.

   A link is an index set whose length is its Kind. It holds the "rows" of a submatrix, and the "whole": the carrier of
   the parent's elements, or else the parent's own link. It cannot hold the parent, which may hold the derived
   matrix. */
static PetscErrorCode Link(Mat whole, Kind kind, IS rows, Mat part)
{
  PetscObject source;
  PetscObject link;

  PetscFunctionBegin;
  if (!part || part == whole) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscObjectQuery((PetscObject)whole, ELEMENTS, &source));
  if (!source) PetscCall(PetscObjectQuery((PetscObject)whole, LINK, &source));
  if (!source) PetscFunctionReturn(PETSC_SUCCESS);

  /* A matrix that is reused may have this link already. */
  PetscCall(PetscObjectQuery((PetscObject)part, LINK, &link));
  if (link) {
    PetscObject known_source;
    PetscObject known_rows;

    PetscCall(PetscObjectQuery(link, "whole", &known_source));
    PetscCall(PetscObjectQuery(link, "rows", &known_rows));
    if (source == known_source && (PetscObject)rows == known_rows) PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscCall(ISCreateStride(PETSC_COMM_SELF, kind, 0, 1, (IS *)&link));
  PetscCall(PetscObjectCompose(link, "whole", source));
  PetscCall(PetscObjectCompose(link, "rows", (PetscObject)rows));
  PetscCall(PetscObjectCompose((PetscObject)part, LINK, link));
  PetscCall(PetscObjectDestroy(&link));
  PetscCall(PetscBrasLinkDerived(part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode CreateSubMatrix(Mat, IS, IS, MatReuse, Mat *);
static PetscErrorCode Transpose(Mat, MatReuse, Mat *);
static PetscErrorCode Duplicate(Mat, MatDuplicateOption, Mat *);

/* Puts our operations in place of the matrix's own if `ours`, and otherwise puts its own back. PETSc copies whole
   tables of operations from one matrix to another, so ours must be out while its own run. */
static PetscErrorCode Swap(Mat whole, PetscBool ours)
{
  const struct {
    const char        *name;     /* under which the matrix's own function is composed on it meanwhile */
    PetscErrorCodeFn **place;    /* the entry in its table of operations */
    PetscErrorCodeFn  *function; /* ours */
  } operations[] = {
    {"PetscBrasSubMatrix_C", (PetscErrorCodeFn **)&whole->ops->createsubmatrix, (PetscErrorCodeFn *)CreateSubMatrix},
    {"PetscBrasTranspose_C", (PetscErrorCodeFn **)&whole->ops->transpose, (PetscErrorCodeFn *)Transpose},
    {"PetscBrasDuplicate_C", (PetscErrorCodeFn **)&whole->ops->duplicate, (PetscErrorCodeFn *)Duplicate},
  };

  PetscFunctionBegin;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(operations); k++) {
    PetscErrorCodeFn **place   = operations[k].place;
    const int          is_ours = *place == operations[k].function;

    if (is_ours == ours) continue;
    if (k > 0 && !*place) continue; /* only for submatrices does PETSc have a default */
    if (ours) {
      PetscCall(PetscObjectComposeFunction((PetscObject)whole, operations[k].name, *place));
      *place = operations[k].function;
    } else {
      PetscCall(PetscObjectQueryFunction((PetscObject)whole, operations[k].name, place));
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements MatCreateSubMatrix(), and links the submatrix if its rows are its columns. */
static PetscErrorCode CreateSubMatrix(Mat whole, IS rows, IS columns, MatReuse reuse, Mat *part)
{
  PetscBool diagonal = PETSC_TRUE;

  PetscFunctionBegin;
  PetscCall(Swap(whole, PETSC_FALSE));
  const PetscErrorCode error = MatCreateSubMatrix(whole, rows, columns, reuse, part);
  PetscCall(Swap(whole, PETSC_TRUE));
  PetscCall(error);

  if (rows != columns) PetscCall(ISEqualUnsorted(rows, columns, &diagonal));
  PetscCallMPI(MPIU_Allreduce(MPI_IN_PLACE, &diagonal, 1, MPI_C_BOOL, MPI_LAND, PetscObjectComm((PetscObject)whole)));
  if (diagonal) PetscCall(Link(whole, COPY, rows, *part));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements MatTranspose(), and links the transpose. */
static PetscErrorCode Transpose(Mat whole, MatReuse reuse, Mat *transposed)
{
  PetscFunctionBegin;
  PetscCall(Swap(whole, PETSC_FALSE));
  const PetscErrorCode error = whole->ops->transpose(whole, reuse, transposed);
  PetscCall(Swap(whole, PETSC_TRUE));
  PetscCall(error);
  PetscCall(Link(whole, TRANSPOSE, NULL, *transposed));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements MatDuplicate(), and links the duplicate if it has the same values. */
static PetscErrorCode Duplicate(Mat whole, MatDuplicateOption option, Mat *copy)
{
  PetscFunctionBegin;
  PetscCall(Swap(whole, PETSC_FALSE));
  const PetscErrorCode error = whole->ops->duplicate(whole, option, copy);
  PetscCall(Swap(whole, PETSC_TRUE));
  PetscCall(error);
  if (option == MAT_COPY_VALUES) PetscCall(Link(whole, COPY, NULL, *copy));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Makes a matrix link all that is derived from it from now on. */
PetscErrorCode PetscBrasLinkDerived(Mat whole)
{
  return Swap(whole, PETSC_TRUE);
}

/* Links a virtual transpose to its parent. It is made without any of the parent's operations, but holds the parent. */
PetscErrorCode PetscBrasLinkVirtual(Mat transposed, int hermitian)
{
  Mat whole;

  PetscFunctionBegin;
  if (hermitian) PetscCall(MatHermitianTransposeGetMat(transposed, &whole));
  else PetscCall(MatTransposeGetMat(transposed, &whole));
  PetscCall(Link(whole, hermitian ? ADJOINT : TRANSPOSE, NULL, transposed));
  PetscFunctionReturn(PETSC_SUCCESS);
}
