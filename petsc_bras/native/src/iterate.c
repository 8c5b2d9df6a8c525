/* Applies sums over cells across ranks, and runs the iterations of -ksp_type bras on them.

   The iterations solve M x = b with the preconditioner X. The kernels live in another library, chosen for the
   processor, and arrive here as pointers. Keep the structures in step with native/loop.py. */
#include <petsc/private/kspimpl.h>
#include <petscsf.h>

typedef PetscScalar scalar;
typedef int64_t     count;

/* Some cells' share of an operator: see Part in native/parts.py. */
typedef struct {
  /* Adds the product with units [first, last) to y, and returns their share of x^H A x. */
  double (*apply)(const void *data, count first, count last, const scalar *x, scalar *y);
  const void *data;  /* the kernel's own structure */
  count       units; /* the number of batches of cells, or of slices of rows */
} Part;

/* A linear operator: either a sum of parts or a callback. */
typedef struct {
  count          inside;  /* the number of parts that touch only owned DOFs */
  count          border;  /* the number of the other parts, which work on the ghosted buffers */
  count          event;   /* the PetscLogEvent of a product */
  count          members; /* the length of `member` */
  const Part    *parts;   /* first the inside parts, then the border parts */
  PetscSF        forest;  /* links the ghosted buffers to the owners; NULL if nothing is exchanged */
  const int32_t *member;  /* the entries of the ghosted buffers that are exchanged */
  scalar        *x;       /* ghosted buffer for the input */
  scalar        *y;       /* ghosted buffer for the output; zero between products */
  /* If set, this replaces all of the above. It returns non-zero after a Python exception. */
  int (*callback)(const scalar *x, scalar *y, double *energy);
} Operator;

/* Keep in step with Method in native/loop.py, which describes them. */
enum { CG, CG_MERGED, CG_MERGED_GENERAL, CHEBYSHEV, RICHARDSON };

/* The state of an iterative method, which lasts from one call of PetscBrasIterate() to the next. */
typedef struct {
  const Operator *mass;    /* M */
  const Operator *inverse; /* X */
  count           method;  /* from the list above */
  count           size;    /* the length of the vectors, with their padding */
  count           tighten; /* whether TightenTolerance() acts */
  count           until;   /* the KSP's iteration count at which to pause */

  scalar *x; /* the iterate, without the step alpha p */
  scalar *r; /* the residual */
  scalar *p; /* the search direction */
  scalar *w; /* receives the operators' products; zero between steps */
  scalar *s; /* M p, in the merged forms only */
  scalar *u; /* X r, in the merged forms only */

  double low;       /* a lower bound on the spectrum of X M */
  double high;      /* an upper bound on it */
  double alpha;     /* the step that is still pending: the iterate is x + alpha p */
  double rho;       /* CG's r^H X r, or Chebyshev's coefficient, in the last step; 0 before the first */
  double curvature; /* p^H M p in the last step; 0 before the first */
  double norm;      /* the last residual norm that the merged forms have seen */
  double rate;      /* its ratio to the one before */

  double tolerance; /* the KSP's stopping norm before TightenTolerance() lowered it */
  double bound;     /* b^H X b; 0 before the first step */
  double energy;    /* the steps' energies so far, whose sum tends to b^H M^-1 b */

  count            rows;     /* the length of the vectors, without their padding */
  const PetscReal *diagonal; /* if set, a relative tolerance also needs sum |r|^2 / diagonal <= goal^2 */
  double           goal;     /* see `diagonal` */
  const PetscReal *units;    /* if set, the KSP's norm is the root of sum units |r|^2 */

  /* The kernels of vectors.c. */
  void (*field_squares)(count, const uint8_t *, const PetscReal *, const scalar *, double *);
  void (*update_direction)(count, double, double, double, scalar *, scalar *, scalar *);
  double (*update_residual)(count, double, scalar *, scalar *);
  double (*update_merged)(count, double, double, scalar *, scalar *, scalar *, scalar *, scalar *, scalar *);
  double (*dot)(count, const scalar *, const scalar *);
} Iteration;

/* Applies halves [from, to) of each part, so 0 and 2 apply all. Returns their share of x^H A x. */
static inline double ApplyHalves(const Part *parts, count number, int from, int to, const scalar *x, scalar *y)
{
  double energy = 0;

  for (const Part *part = parts; part < parts + number; part++) {
    energy += part->apply(part->data, part->units * from / 2, part->units * to / 2, x, y);
  }
  return energy;
}

/* Computes y += A x, and energy = this rank's share of x^H A x. Collective. */
PetscErrorCode PetscBrasApply(const Operator *A, const scalar *x, scalar *y, double *energy)
{
  PetscFunctionBegin;
  if (A->callback) {
    const int failed = A->callback(x, y, energy);

    PetscFunctionReturn(failed ? PETSC_ERR_PYTHON : PETSC_SUCCESS);
  }

  PetscCall(PetscLogEventBegin((PetscLogEvent)A->event, 0, 0, 0, 0));
  if (!A->forest) {
    *energy = ApplyHalves(A->parts, A->inside, 0, 2, x, y);
  } else {
    /* Each of the two exchanges overlaps with one half of the inside cells. */
    PetscCall(PetscSFBcastBegin(A->forest, MPIU_SCALAR, x, A->x, MPI_REPLACE));
    *energy = ApplyHalves(A->parts, A->inside, 0, 1, x, y);
    PetscCall(PetscSFBcastEnd(A->forest, MPIU_SCALAR, x, A->x, MPI_REPLACE));

    *energy += ApplyHalves(A->parts + A->inside, A->border, 0, 2, A->x, A->y);

    PetscCall(PetscSFReduceBegin(A->forest, MPIU_SCALAR, A->y, y, MPI_SUM));
    *energy += ApplyHalves(A->parts, A->inside, 1, 2, x, y);
    PetscCall(PetscSFReduceEnd(A->forest, MPIU_SCALAR, A->y, y, MPI_SUM));

    for (count k = 0; k < A->members; k++) A->y[A->member[k]] = 0;
  }
  PetscCall(PetscLogEventEnd((PetscLogEvent)A->event, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sums `values` in place over an object's ranks, in a way that PETSc's log counts. Collective. */
PetscErrorCode PetscBrasSum(PetscObject object, count number, double *values)
{
  PetscMPIInt ranks;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(object->comm, &ranks));
  /* With MPI 4, -log_view does not count MPIU_Allreduce(). */
  if (ranks > 1) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, values, number, MPI_DOUBLE, MPI_SUM, object->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Records an iteration in the KSP, then runs its monitors and its convergence test. */
PetscErrorCode PetscBrasRecord(KSP ksp, count iteration, double norm)
{
  PetscFunctionBegin;
  if (iteration == 0) {
    ksp->ttol = 0; /* only the default test sets it */
    if (ksp->res_hist_reset) ksp->res_hist_len = 0;
  }
  ksp->its    = (PetscInt)iteration;
  ksp->rnorm  = norm;
  ksp->reason = KSP_CONVERGED_ITERATING;

  PetscCall(KSPLogResidualHistory(ksp, norm));
  PetscCall(KSPMonitor(ksp, ksp->its, norm));
  PetscCall((*ksp->converged)(ksp, ksp->its, norm, &ksp->reason, ksp->cnvP));
  if (!ksp->reason && ksp->its >= ksp->max_it) {
    ksp->reason = ksp->normtype == KSP_NORM_NONE ? KSP_CONVERGED_ITS : KSP_DIVERGED_ITS;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Returns the norm at which the default convergence test stops, or 0 under another test. */
double PetscBrasTolerance(KSP ksp)
{
  return ksp->ttol;
}

/* Sets the norm at which the default test stops, for the rest of this solve. The KSP's settings stay as they are. */
PetscErrorCode PetscBrasSetTolerance(KSP ksp, double norm)
{
  if (ksp->ttol > 0) ksp->ttol = PetscMax(norm, PetscMax(ksp->abstol, 1 / PETSC_MAX_REAL));
  return PETSC_SUCCESS;
}

/* Returns this rank's share of the sum of d^power |r|^2, for a power from -1 to 2. */
static double WeightedSquare(const Iteration *it, const PetscReal *d, int power)
{
  double sums[4] = {0};

  it->field_squares(it->rows, NULL, d, it->r, sums);
  return sums[power + 1];
}

/* Records the next iteration, given its residual norm. Rows in large units can meet the tolerance on their own, so the
   tolerance is lowered for as long as the scaled residual misses its goal. */
static PetscErrorCode RecordNorm(KSP ksp, const Iteration *it, double norm)
{
  PetscFunctionBegin;
  PetscCall(PetscBrasRecord(ksp, ksp->its + 1, norm));
  if (ksp->reason != KSP_CONVERGED_RTOL || ksp->ttol == 0 || !it->diagonal) PetscFunctionReturn(PETSC_SUCCESS);

  double scaled = WeightedSquare(it, it->diagonal, -1);
  PetscCall(PetscBrasSum((PetscObject)ksp, 1, &scaled));
  if (sqrt(scaled) > it->goal) {
    PetscCall(PetscBrasSetTolerance(ksp, norm * PetscMin(2 * it->goal / sqrt(scaled), 1)));
    ksp->reason = ksp->its >= ksp->max_it ? KSP_DIVERGED_ITS : KSP_CONVERGED_ITERATING;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Records the next iteration, given this rank's share of the squared residual norm. */
static PetscErrorCode RecordLocalSquare(KSP ksp, const Iteration *it, double square)
{
  PetscFunctionBegin;
  if (ksp->normtype == KSP_NORM_NONE) square = 0;
  else PetscCall(PetscBrasSum((PetscObject)ksp, 1, &square));
  PetscCall(RecordNorm(ksp, it, sqrt(square)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sets the KSP's reason if CG cannot go on with this curvature p^H M p. As in PETSc's CG, the operator may be definite
   with either sign. */
static inline void CheckCurvature(KSP ksp, double curvature, double previous)
{
  if (!isfinite(curvature)) {
    ksp->reason = KSP_DIVERGED_NANORINF;
  } else if (curvature < 0 && ksp->converged_neg_curve) {
    ksp->reason = KSP_CONVERGED_NEG_CURVE;
  } else if ((curvature < 0 && previous > 0) || (curvature > 0 && previous < 0)) {
    ksp->reason = KSP_DIVERGED_INDEFINITE_MAT;
  }
}

/* Returns the quotient, or 0 if the denominator is 0. */
static inline double Quotient(double numerator, double denominator)
{
  return denominator != 0 ? numerator / denominator : 0;
}

/* Lowers the tolerance, after a CG step of length alpha, by as much as X is a poor preconditioner for this b.

   b^H X b exceeds the solution's energy b^H M^-1 b by that factor, and a small residual then says that much less of
   the error. The energies of CG's steps add up to that of the solution, which gives the factor. */
static inline void TightenTolerance(KSP ksp, Iteration *it, double alpha)
{
  if (!it->tighten || it->rho == 0) return;
  if (it->bound == 0) {
    it->tolerance = ksp->ttol;
    it->bound     = it->rho;
  }
  it->energy += fabs(alpha) * it->rho;
  ksp->ttol = PetscMax(it->tolerance * PetscMin(it->energy / it->bound, 1), PetscMin(ksp->abstol, it->tolerance));
}

/* Runs CG, Chebyshev or Richardson iteration: p = gamma X r + beta p; x += alpha p; r -= alpha M p.
   CG takes this form on one rank only, as its inner products are not summed over ranks. */
static PetscErrorCode IteratePlain(KSP ksp, Iteration *it)
{
  const double centre = (it->high + it->low) / 2;
  const double radius = (it->high - it->low) / 2;

  PetscFunctionBegin;
  for (count step = 0; !ksp->reason && ksp->its < it->until; step++) {
    const double previous_rho = it->rho;
    double       beta         = 0;
    double       gamma        = 1;
    double       energy;

    /* The search direction. */
    PetscCall(PetscBrasApply(it->inverse, it->r, it->w, &energy));
    if (it->method == CG) {
      it->rho = energy;
      beta    = Quotient(it->rho, previous_rho);
    } else if (it->method == RICHARDSON || step == 0) {
      it->rho = radius / centre;
      gamma   = 1 / centre;
    } else {
      it->rho = 1 / (2 * centre / radius - previous_rho);
      beta    = it->rho * previous_rho;
      gamma   = 2 * it->rho / radius;
    }
    /* x lags one step behind, so that its update can share a pass over memory with that of p. */
    it->update_direction(it->size, it->alpha, beta, gamma, it->x, it->p, it->w);
    it->alpha = 0;

    /* The step length. */
    PetscCall(PetscBrasApply(it->mass, it->p, it->w, &energy));
    if (it->method == CG) {
      CheckCurvature(ksp, energy, it->curvature);
      if (ksp->reason) break;
      it->curvature = energy;
      it->alpha     = Quotient(it->rho, it->curvature);
      TightenTolerance(ksp, it, it->alpha);
    } else {
      it->alpha = 1;
    }

    /* The residual. */
    double square = it->update_residual(it->size, it->alpha, it->r, it->w);
    if (it->units) square = WeightedSquare(it, it->units, 1);
    PetscCall(RecordLocalSquare(ksp, it, square));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Runs CG with one reduction a step, after Chronopoulos and Gear (J. Comput. Appl. Math. 25, 1989): u = X r, w = M u
   and s = M p. A residual's norm is summed with the next step's inner products, unless that step looks unnecessary. */
static PetscErrorCode IterateMerged(KSP ksp, Iteration *it)
{
  /* The entries of the reduction: r^H u, u^H w, the squared residual norm, and u^H s + p^H w. */
  enum { RHO, U_M_U, SQUARE, CROSS_TERMS, SUMS };
  double square   = 0; /* this rank's share of the squared residual norm */
  int    recorded = 1; /* whether the KSP has seen the present residual */

  PetscFunctionBegin;
  if (it->rho == 0) it->norm = ksp->rnorm;
  while (!ksp->reason && ksp->its < it->until) {
    double sums[SUMS] = {[SQUARE] = square};

    /* The products, and the one reduction. */
    PetscCall(PetscBrasApply(it->inverse, it->r, it->u, &sums[RHO]));
    PetscCall(PetscBrasApply(it->mass, it->u, it->w, &sums[U_M_U]));
    if (it->method == CG_MERGED_GENERAL) {
      sums[CROSS_TERMS] = it->dot(it->size, it->u, it->s) + it->dot(it->size, it->p, it->w);
    }
    PetscCall(PetscBrasSum((PetscObject)ksp, SUMS, sums));

    /* The convergence test of the previous step. */
    if (!recorded) PetscCall(RecordNorm(ksp, it, sqrt(sums[SQUARE])));
    if (ksp->reason) break;
    if (it->rho != 0) {
      it->rate = Quotient(ksp->rnorm, it->norm);
      it->norm = ksp->rnorm;
    }

    /* The curvature p^H M p of the new direction. */
    double beta = Quotient(sums[RHO], it->rho);
    double curvature;
    if (it->method == CG_MERGED_GENERAL) {
      curvature = sums[U_M_U] + beta * (sums[CROSS_TERMS] + beta * it->curvature);
    } else {
      /* This short formula rests on M's symmetry. Where it cancels to rounding error, CG restarts. */
      curvature = sums[U_M_U] - beta * beta * it->curvature;
      if (curvature <= 1000 * PETSC_MACHINE_EPSILON * sums[U_M_U]) {
        beta      = 0;
        curvature = sums[U_M_U];
      }
    }
    CheckCurvature(ksp, curvature, it->curvature);
    if (ksp->reason) break;

    /* The step. */
    it->rho            = sums[RHO];
    it->curvature      = curvature;
    const double alpha = Quotient(it->rho, curvature);
    TightenTolerance(ksp, it, alpha);
    square = it->update_merged(it->size, alpha, beta, it->x, it->r, it->p, it->s, it->u, it->w);
    if (it->units) square = WeightedSquare(it, it->units, 1);

    /* If this step may be the last, its residual is tested now. */
    const int at_limit           = ksp->its + 1 >= PetscMin(ksp->max_it, it->until);
    const int expect_convergence = it->norm * it->rate <= ksp->ttol;
    recorded                     = ksp->normtype == KSP_NORM_NONE || at_limit || expect_convergence;
    if (recorded) PetscCall(RecordLocalSquare(ksp, it, square));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Iterates until the KSP has a KSPConvergedReason or has counted `until` iterations. The count goes on from the KSP's
   last record. Collective. */
PetscErrorCode PetscBrasIterate(KSP ksp, Iteration *it)
{
  if (it->method == CG_MERGED || it->method == CG_MERGED_GENERAL) return IterateMerged(ksp, it);
  return IteratePlain(ksp, it);
}
