/* Applies sums over cells across ranks, and runs the iterations of -ksp_type bras on them. The kernels live in another
   library, chosen for the processor, and arrive here as pointers. Keep the structures in step with native/loop.py. */
#include <petsc/private/kspimpl.h>
#include <petscsf.h>

typedef PetscScalar scalar;
typedef int64_t     count;

typedef struct {
  double (*apply)(const void *data, count first, count last, const scalar *x, scalar *y);
  const void *data;
  count       units;
} Part;

/* A sum of parts, of which the `border` ones come last and work on the ghosted buffers; or else a callback. */
typedef struct {
  count          inside, border, event, members;
  const Part    *parts;
  PetscSF        forest;
  const int32_t *member;
  scalar        *x, *y;
  int (*callback)(const scalar *x, scalar *y, double *energy);
} Operator;

enum { CG, CG_MERGED, CG_MERGED_GENERAL, CHEBYSHEV, RICHARDSON };

typedef struct {
  const Operator  *mass, *inverse;
  count            method, size, tighten;
  count            until;                 /* the KSP's count at which to pause */
  scalar          *x, *r, *p, *w, *s, *u; /* the last two for the merged forms only */
  double           low, high;             /* the spectrum of X M */
  double           alpha;                 /* the iterate is x + alpha p */
  double           rho, curvature;        /* of the last step; 0 before the first */
  double           norm, rate;            /* the merged form's last residual, and its ratio to the one before */
  double           tolerance, bound, energy; /* see Tighten() */
  count            rows;                  /* the size without its padding */
  const PetscReal *diagonal;             /* a relative tolerance is met only if the sum of |r|^2 / diagonal ... */
  double           goal;                 /* ... is at most the square of this */
  const PetscReal *units;                /* if set, the KSP's norm is the root of the sum of units |r|^2 */
  void (*field_squares)(count, const uint8_t *, const PetscReal *, const scalar *, double *);
  void (*update_direction)(count, double, double, double, scalar *, scalar *, scalar *);
  double (*update_residual)(count, double, scalar *, scalar *);
  double (*update_merged)(count, double, double, scalar *, scalar *, scalar *, scalar *, scalar *, scalar *);
  double (*dot)(count, const scalar *, const scalar *);
} Iteration;

/* Applies halves [from, to) of each part. */
static inline double Halves(const Part *parts, count number, int from, int to, const scalar *x, scalar *y)
{
  double energy = 0;

  for (const Part *p = parts; p < parts + number; p++)
    energy += p->apply(p->data, p->units * from / 2, p->units * to / 2, x, y);
  return energy;
}

/* y += A x, and energy = this rank's share of x^H A x. The two halves of the inside cells hide the two exchanges. */
PetscErrorCode PetscBrasApply(const Operator *A, const scalar *x, scalar *y, double *energy)
{
  PetscFunctionBegin;
  if (A->callback) PetscFunctionReturn(A->callback(x, y, energy) ? PETSC_ERR_PYTHON : PETSC_SUCCESS);
  PetscCall(PetscLogEventBegin((PetscLogEvent)A->event, 0, 0, 0, 0));
  if (!A->forest) *energy = Halves(A->parts, A->inside, 0, 2, x, y);
  else {
    PetscCall(PetscSFBcastBegin(A->forest, MPIU_SCALAR, x, A->x, MPI_REPLACE));
    *energy = Halves(A->parts, A->inside, 0, 1, x, y);
    PetscCall(PetscSFBcastEnd(A->forest, MPIU_SCALAR, x, A->x, MPI_REPLACE));
    *energy += Halves(A->parts + A->inside, A->border, 0, 2, A->x, A->y);
    PetscCall(PetscSFReduceBegin(A->forest, MPIU_SCALAR, A->y, y, MPI_SUM));
    *energy += Halves(A->parts, A->inside, 1, 2, x, y);
    PetscCall(PetscSFReduceEnd(A->forest, MPIU_SCALAR, A->y, y, MPI_SUM));
    for (count k = 0; k < A->members; k++) A->y[A->member[k]] = 0;
  }
  PetscCall(PetscLogEventEnd((PetscLogEvent)A->event, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Sums over ranks, in a way that PETSc's log counts. */
PetscErrorCode PetscBrasSum(PetscObject object, count number, double *values)
{
  PetscMPIInt ranks;

  PetscFunctionBegin;
  PetscCallMPI(MPI_Comm_size(object->comm, &ranks));
  /* With MPI 4, -log_view does not count MPIU_Allreduce(). */
  if (ranks > 1) PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, values, number, MPI_DOUBLE, MPI_SUM, object->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Records an iteration, then runs the monitors and the convergence test. */
PetscErrorCode PetscBrasRecord(KSP ksp, count iteration, double norm)
{
  PetscFunctionBegin;
  if (!iteration) ksp->ttol = 0; /* only the default test sets it */
  if (!iteration && ksp->res_hist_reset) ksp->res_hist_len = 0;
  ksp->its    = (PetscInt)iteration;
  ksp->rnorm  = norm;
  ksp->reason = KSP_CONVERGED_ITERATING;
  PetscCall(KSPLogResidualHistory(ksp, norm));
  PetscCall(KSPMonitor(ksp, ksp->its, norm));
  PetscCall((*ksp->converged)(ksp, ksp->its, norm, &ksp->reason, ksp->cnvP));
  if (!ksp->reason && ksp->its >= ksp->max_it)
    ksp->reason = ksp->normtype == KSP_NORM_NONE ? KSP_CONVERGED_ITS : KSP_DIVERGED_ITS;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The norm at which the default test stops, or 0 under another test. */
double PetscBrasTolerance(KSP ksp)
{
  return ksp->ttol;
}

/* Moves that norm for the rest of this solve. The KSP's settings stay as they are. */
PetscErrorCode PetscBrasSetTolerance(KSP ksp, double norm)
{
  if (ksp->ttol > 0) ksp->ttol = PetscMax(norm, PetscMax(ksp->abstol, 1 / PETSC_MAX_REAL));
  return PETSC_SUCCESS;
}

/* This rank's share of the sum of d^power |r|^2. */
static double Square(const Iteration *it, const PetscReal *d, int power)
{
  double sums[4] = {0};

  it->field_squares(it->rows, NULL, d, it->r, sums);
  return sums[power + 1];
}

/* Records the next iteration. Rows in large units can meet the tolerance on their own, so it is lowered for as long as
   the scaled residual misses its goal. */
static PetscErrorCode Record(KSP ksp, const Iteration *it, double norm)
{
  PetscFunctionBegin;
  PetscCall(PetscBrasRecord(ksp, ksp->its + 1, norm));
  if (ksp->reason != KSP_CONVERGED_RTOL || ksp->ttol == 0 || !it->diagonal) PetscFunctionReturn(PETSC_SUCCESS);
  double scaled = Square(it, it->diagonal, -1);
  PetscCall(PetscBrasSum((PetscObject)ksp, 1, &scaled));
  if (sqrt(scaled) > it->goal) {
    PetscCall(PetscBrasSetTolerance(ksp, norm * PetscMin(2 * it->goal / sqrt(scaled), 1)));
    ksp->reason = ksp->its >= ksp->max_it ? KSP_DIVERGED_ITS : KSP_CONVERGED_ITERATING;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The same, from this rank's share of |r|^2. */
static PetscErrorCode RecordShare(KSP ksp, const Iteration *it, double share)
{
  PetscFunctionBegin;
  if (ksp->normtype == KSP_NORM_NONE) share = 0;
  else PetscCall(PetscBrasSum((PetscObject)ksp, 1, &share));
  PetscCall(Record(ksp, it, sqrt(share)));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* As in PETSc's CG, the operator may be definite with either sign. Returns whether the iteration must stop. */
static inline int BreaksDown(KSP ksp, double curvature, double previous)
{
  if (!isfinite(curvature)) ksp->reason = KSP_DIVERGED_NANORINF;
  else if (curvature < 0 && ksp->converged_neg_curve) ksp->reason = KSP_CONVERGED_NEG_CURVE;
  else if ((curvature < 0 && previous > 0) || (curvature > 0 && previous < 0))
    ksp->reason = KSP_DIVERGED_INDEFINITE_MAT;
  return ksp->reason != KSP_CONVERGED_ITERATING;
}

static inline double Quotient(double top, double bottom)
{
  return bottom != 0 ? top / bottom : 0;
}

/* b^H X b exceeds the solution's energy b^H M^-1 b by as much as X is poor for this b, and a small residual then says
   that much less of the error. CG's steps add up to the energy, so the tolerance can be lowered to match. */
static inline void Tighten(KSP ksp, Iteration *it, double alpha)
{
  if (!it->tighten || it->rho == 0) return;
  if (it->bound == 0) it->tolerance = ksp->ttol, it->bound = it->rho;
  it->energy += fabs(alpha) * it->rho;
  ksp->ttol = PetscMax(it->tolerance * PetscMin(it->energy / it->bound, 1), PetscMin(ksp->abstol, it->tolerance));
}

/* p = gamma X r + beta p; x += alpha p; r -= alpha M p. CG takes this form on one rank only. */
static PetscErrorCode Plain(KSP ksp, Iteration *it)
{
  const double centre = (it->high + it->low) / 2, radius = (it->high - it->low) / 2;
  double       energy;

  PetscFunctionBegin;
  for (count step = 0; !ksp->reason && ksp->its < it->until; step++) {
    const double previous = it->rho;
    double       beta = 0, gamma = 1;

    PetscCall(PetscBrasApply(it->inverse, it->r, it->w, &energy));
    if (it->method == CG) beta = Quotient(it->rho = energy, previous);
    else if (it->method == RICHARDSON || !step) it->rho = radius / centre, gamma = 1 / centre;
    else it->rho = 1 / (2 * centre / radius - previous), beta = it->rho * previous, gamma = 2 * it->rho / radius;
    /* x lags one step behind, so that its update can share a pass over memory with that of p. */
    it->update_direction(it->size, it->alpha, beta, gamma, it->x, it->p, it->w);
    it->alpha = 0;
    PetscCall(PetscBrasApply(it->mass, it->p, it->w, &energy));
    if (it->method == CG && BreaksDown(ksp, energy, it->curvature)) break;
    it->alpha = it->method == CG ? Quotient(it->rho, it->curvature = energy) : 1;
    if (it->method == CG) Tighten(ksp, it, it->alpha);
    const double share = it->update_residual(it->size, it->alpha, it->r, it->w);
    PetscCall(RecordShare(ksp, it, it->units ? Square(it, it->units, 1) : share));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* CG with one reduction a step, after Chronopoulos and Gear (J. Comput. Appl. Math. 25, 1989): u = X r, w = M u and
   s = M p. A residual's norm travels with the next step's products, unless that step looks unnecessary. */
static PetscErrorCode Merged(KSP ksp, Iteration *it)
{
  double share    = 0;
  int    recorded = 1;

  PetscFunctionBegin;
  if (it->rho == 0) it->norm = ksp->rnorm;
  while (!ksp->reason && ksp->its < it->until) {
    double sums[4] = {0, 0, share, 0};

    PetscCall(PetscBrasApply(it->inverse, it->r, it->u, &sums[0]));
    PetscCall(PetscBrasApply(it->mass, it->u, it->w, &sums[1]));
    if (it->method == CG_MERGED_GENERAL) sums[3] = it->dot(it->size, it->u, it->s) + it->dot(it->size, it->p, it->w);
    PetscCall(PetscBrasSum((PetscObject)ksp, 4, sums));
    if (!recorded) PetscCall(Record(ksp, it, sqrt(sums[2])));
    if (ksp->reason) break;
    if (it->rho != 0) it->rate = Quotient(ksp->rnorm, it->norm), it->norm = ksp->rnorm;

    /* The short formula for p^H M p rests on M's symmetry. Where rounding has eaten it, we start afresh. */
    double beta = Quotient(sums[0], it->rho), next = sums[1] - beta * beta * it->curvature;
    if (it->method == CG_MERGED_GENERAL) next = sums[1] + beta * (sums[3] + beta * it->curvature);
    else if (next <= 1000 * PETSC_MACHINE_EPSILON * sums[1]) beta = 0, next = sums[1];
    if (BreaksDown(ksp, next, it->curvature)) break;
    it->rho = sums[0], it->curvature = next;
    Tighten(ksp, it, Quotient(it->rho, next));
    share = it->update_merged(it->size, Quotient(it->rho, next), beta, it->x, it->r, it->p, it->s, it->u, it->w);
    if (it->units) share = Square(it, it->units, 1);

    recorded = ksp->normtype == KSP_NORM_NONE || ksp->its + 1 >= PetscMin(ksp->max_it, it->until) ||
               it->norm * it->rate <= ksp->ttol;
    if (recorded) PetscCall(RecordShare(ksp, it, share));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Iterates until the KSP has a reason, or it is time to pause. It counts on from the KSP's last record. */
PetscErrorCode PetscBrasIterate(KSP ksp, Iteration *it)
{
  return it->method == CG_MERGED || it->method == CG_MERGED_GENERAL ? Merged(ksp, it) : Plain(ksp, it);
}
