/* Tells Python when a program's own solvers are made, set up and solved with, and lets another KSP make a solve in
   place of one of them. Solvers inside another KSP are ignored.

   A log handler would be simpler, but Firedrake compiles other kernels when it sees one. So the operations of each
   KSP and SNES type are wrapped instead. */
#include <petsc/private/kspimpl.h>
#include <petsc/private/pcimpl.h>
#include <petsc/private/snesimpl.h>

/* Keep these two in step with Event and Feature in native/watch.py. */
enum { CREATED, BEFORE_SET_UP, AFTER_SET_UP, BEFORE_SOLVE, AFTER_SOLVE, BEFORE_NONLINEAR_SOLVE };
enum {
  OWN_TEST     = 1,
  STEP_LIMIT   = 2,
  CALLBACKS    = 4,
  SPECTRUM     = 8,
  TRANSFORMED  = 16,
  READS_MATRIX = 32,
  FROM_DM      = 64,
  LAGGED       = 128
};

typedef PetscErrorCode Operation(KSP);
typedef PetscErrorCode NonlinearOperation(SNES);

/* What is kept on each KSP. */
typedef struct {
  /* The operations of its type. */
  Operation *set_up;
  Operation *set_up_again;
  Operation *solve;
  PetscErrorCode (*view)(KSP, PetscViewer);

  PetscBool is_announced;   /* Python has had BEFORE_SOLVE for the solve that is under way */
  PetscBool is_substituted; /* another KSP has made the latest solve */

  /* What SuspendSetUp() has changed. */
  PetscBool     is_suspended;
  KSPSetUpStage stage;
  PetscBool     pc_is_set_up;
  PetscBool     pc_is_reused;
  struct _PCOps pc_operations;

  PetscViewerFormat pre_format;        /* of the program's own -ksp_view_pre */
  const void       *snes;              /* the SNES that last solved with it; only ever compared */
  PetscBool         varies_tolerances; /* whether that uses the Eisenstat-Walker method */
  PetscBool         lags;              /* whether it lags the preconditioner */
} Watch;

static const char WATCH[]      = "PetscBrasWatch";
static const char SUBSTITUTE[] = "PetscBrasSubstitute";
static const char PRE_VIEWER[] = "PetscBrasPreViewer";

static void *(*call_python)(void *, const char *, ...); /* PyObject_CallFunction() */
static void       *callback;
static PetscObject holder; /* the callback finds the solver composed on this */
static PetscViewer marker; /* see HookStartOfSolve() */
static int         depth;  /* positive inside a watched set-up or solve, and inside the callback for one */

static PetscErrorCode SetUp(KSP);
static PetscErrorCode Solve(KSP);

static PetscErrorCode Notify(int event, void *solver)
{
  PetscFunctionBegin;
  PetscCall(PetscObjectCompose(holder, "solver", (PetscObject)solver));
  const void *answer = call_python(callback, "i", event);
  PetscCall(PetscObjectCompose(holder, "solver", NULL));
  PetscFunctionReturn(answer ? PETSC_SUCCESS : PETSC_ERR_PYTHON);
}

/* NULL for a KSP that has never had a watched type. */
static Watch *WatchOf(KSP ksp)
{
  Watch *watch = NULL;

  if (PetscObjectContainerQuery((PetscObject)ksp, WATCH, &watch)) return NULL;
  return watch;
}

static PetscBool IsOutermost(KSP ksp)
{
  return !depth && !ksp->nestlevel;
}

/* Whether a callback's context is not the KSP's own SNES. Before PETSc 3.26 every SNES sets a presolve and a postsolve
   callback, which do nothing without the Eisenstat-Walker method. */
static PetscBool IsFromProgram(const Watch *watch, const void *context)
{
  return !watch->snes || context != watch->snes;
}

/* Runs an operation so that the solvers which it uses are ignored. */
static PetscErrorCode RunNested(Operation *operation, KSP ksp)
{
  depth++;
  const PetscErrorCode error = operation(ksp);
  depth--;
  return error;
}

/* Another KSP in place of the program's ---------------------------------------------------------------------------- */

/* Called by Python during BEFORE_SOLVE, once `substitute` has solved the system. */
PetscErrorCode PetscBrasSubstitute(KSP ksp, KSP substitute)
{
  PetscFunctionBegin;
  PetscCall(PetscObjectCompose((PetscObject)ksp, SUBSTITUTE, (PetscObject)substitute));
  WatchOf(ksp)->is_substituted = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The PC's last operation in a KSPSolve(). It puts the PC's own operations back. */
static PetscErrorCode RestoreOperations(PC pc, KSP ksp, Vec b, Vec x)
{
  *pc->ops = WatchOf(ksp)->pc_operations;
  return PETSC_SUCCESS;
}

/* Makes the rest of this KSPSolve() leave the PC alone, so that a factor which is not needed is never made. */
static void SuspendSetUp(KSP ksp, Watch *watch)
{
  PC pc = ksp->pc;

  watch->is_suspended  = PETSC_TRUE;
  watch->stage         = ksp->setupstage;
  watch->pc_is_set_up  = pc->setupcalled;
  watch->pc_is_reused  = pc->reusepreconditioner;
  watch->pc_operations = *pc->ops;

  pc->setupcalled         = PETSC_TRUE;
  pc->reusepreconditioner = PETSC_TRUE;
  pc->ops->setuponblocks  = NULL;
  pc->ops->presolve       = NULL;
  pc->ops->postsolve      = RestoreOperations;
}

/* The program's solver is then set up by the first solve that it has to make itself. */
static void ResumeSetUp(KSP ksp, Watch *watch)
{
  if (!watch->is_suspended) return;
  watch->is_suspended          = PETSC_FALSE;
  ksp->setupstage              = PetscMin(watch->stage, KSP_SETUP_NEWMATRIX);
  ksp->pc->setupcalled         = watch->pc_is_set_up;
  ksp->pc->reusepreconditioner = watch->pc_is_reused;
  *ksp->pc->ops                = watch->pc_operations;
}

static PetscErrorCode CopySolution(KSP ksp, Vec target, Vec *solution)
{
  PetscFunctionBegin;
  if (target) PetscCall(VecCopy(ksp->vec_sol, target));
  if (solution) *solution = target ? target : ksp->vec_sol;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Gives the monitors and the residual history the true residual of the present solution. */
static PetscErrorCode Monitor(KSP ksp, KSP substitute, PetscInt iteration)
{
  const struct _KSPOps operations = *ksp->ops;
  Mat                  A;
  Vec                  residual;

  PetscFunctionBegin;
  if (!ksp->numbermonitors && !ksp->res_hist) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(KSPGetOperators(substitute, &A, NULL));
  PetscCall(VecDuplicate(ksp->vec_rhs, &residual));
  PetscCall(KSP_MatMult(ksp, A, ksp->vec_sol, residual));
  PetscCall(VecAYPX(residual, -1.0, ksp->vec_rhs));
  PetscCall(VecNorm(residual, NORM_2, &ksp->rnorm));
  PetscCall(VecDestroy(&residual));
  PetscCall(KSPLogResidualHistory(ksp, ksp->rnorm));

  /* The type's own operations would read a Krylov basis that does not exist. */
  ksp->its                   = iteration;
  ksp->ops->buildsolution    = CopySolution;
  ksp->ops->buildresidual    = KSPBuildResidualDefault;
  const PetscErrorCode error = KSPMonitor(ksp, iteration, ksp->rnorm);
  *ksp->ops                  = operations;
  PetscFunctionReturn(error);
}

/* Makes the substitute's result the KSP's own. As under preonly, monitors see only the start and the end. */
static PetscErrorCode AdoptResult(KSP ksp)
{
  KSP substitute;

  PetscFunctionBegin;
  PetscCall(PetscObjectQuery((PetscObject)ksp, SUBSTITUTE, (PetscObject *)&substitute));
  if (ksp->guess_zero) PetscCall(VecSet(ksp->vec_sol, 0.0));
  PetscCall(Monitor(ksp, substitute, 0));

  PetscCall(VecCopy(substitute->vec_sol, ksp->vec_sol));
  ksp->its   = substitute->its;
  ksp->rnorm = substitute->rnorm;
  if (substitute->its) PetscCall(Monitor(ksp, substitute, substitute->its));
  ksp->reason = substitute->reason;
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode View(KSP ksp, PetscViewer viewer)
{
  Watch    *watch = WatchOf(ksp);
  KSP       substitute;
  PetscBool is_ascii;

  PetscFunctionBegin;
  if (watch->view) PetscCall(watch->view(ksp, viewer));
  PetscCall(PetscObjectTypeCompare((PetscObject)viewer, PETSCVIEWERASCII, &is_ascii));
  if (!is_ascii || !watch->is_substituted) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscObjectQuery((PetscObject)ksp, SUBSTITUTE, (PetscObject *)&substitute));
  PetscCall(PetscViewerASCIIPrintf(viewer, "petsc-bras run has made the last solve with this solver instead:\n"));
  PetscCall(PetscViewerASCIIPushTab(viewer));
  PetscCall(KSPView(substitute, viewer));
  PetscCall(PetscViewerASCIIPopTab(viewer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The start of a solve --------------------------------------------------------------------------------------------- */

/* KSPSolve() calls no operation before it sets up the PC, except that -ksp_view_pre views the KSP. So each KSP gets
   that setting with a viewer of ours, by which ViewOrStart() knows that a solve is starting. */
static PetscErrorCode HookStartOfSolve(KSP ksp)
{
  PetscFunctionBegin;
  if (ksp->viewPre && ksp->viewerPre == marker) PetscFunctionReturn(PETSC_SUCCESS);
  if (ksp->viewPre) {
    PetscCall(PetscObjectCompose((PetscObject)ksp, PRE_VIEWER, (PetscObject)ksp->viewerPre));
    WatchOf(ksp)->pre_format = ksp->formatPre;
  }
  PetscCall(PetscViewerDestroy(&ksp->viewerPre));
  PetscCall(PetscObjectReference((PetscObject)marker));
  ksp->viewerPre = marker;
  ksp->formatPre = PETSC_VIEWER_DEFAULT;
  ksp->viewPre   = PETSC_TRUE;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* KSPSetFromOptions() resets the viewers, and then calls this. */
static PetscErrorCode HookAgain(PetscObject ksp, PetscOptionItems items, void *context)
{
  return HookStartOfSolve((KSP)ksp);
}

static PetscErrorCode ViewAsProgramAsked(KSP ksp)
{
  PetscViewer viewer;

  PetscFunctionBegin;
  PetscCall(PetscObjectQuery((PetscObject)ksp, PRE_VIEWER, (PetscObject *)&viewer));
  if (!viewer) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscViewerPushFormat(viewer, WatchOf(ksp)->pre_format));
  PetscCall(KSPView(ksp, viewer));
  PetscCall(PetscViewerPopFormat(viewer));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* KSPSetUp(), for use once PETSc's own call of it has had the DM compute the operators. */
static PetscErrorCode SetUpWithoutDM(KSP ksp)
{
  const int active = ksp->dmActive;

  ksp->dmActive              = 0;
  const PetscErrorCode error = KSPSetUp(ksp);
  ksp->dmActive              = active;
  return error;
}

/* Python may change the settings, or have another KSP solve. Otherwise the set-up is made here, so that it is nested,
   and PETSc's own call of it finds nothing left to do. */
static PetscErrorCode Announce(KSP ksp)
{
  Watch *watch = WatchOf(ksp);

  PetscFunctionBegin;
  watch->is_substituted = PETSC_FALSE;
  PetscCall(Notify(BEFORE_SOLVE, ksp));
  if (!watch->is_substituted) {
    PetscCall(SetUpWithoutDM(ksp));
    PetscCall(KSPSetUpOnBlocks(ksp));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The operators may not be ready if they come from a DM, or if a callback of the program's is still to run. Solve()
   announces such a KSP, as it does one that had no type. */
static PetscErrorCode Start(KSP ksp)
{
  Watch    *watch = WatchOf(ksp);
  PetscBool has_operator;

  PetscFunctionBegin;
  ResumeSetUp(ksp, watch); /* in case an error has cut the last solve short */
  watch->is_announced = PETSC_FALSE;
  PetscCall(ViewAsProgramAsked(ksp));
  PetscCall(KSPGetOperatorsSet(ksp, &has_operator, NULL));
  if (!IsOutermost(ksp) || ksp->ops->setup != SetUp) PetscFunctionReturn(PETSC_SUCCESS);
  if (ksp->dmActive || !has_operator) PetscFunctionReturn(PETSC_SUCCESS);
  if (ksp->presolve && IsFromProgram(watch, ksp->prectx)) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(RunNested(Announce, ksp));
  watch->is_announced = PETSC_TRUE;
  if (watch->is_substituted) SuspendSetUp(ksp, watch);
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode ViewOrStart(PetscObject ksp, PetscViewer viewer)
{
  if (viewer != marker) return KSPView((KSP)ksp, viewer);

  const PetscErrorCode error = Start((KSP)ksp);
  if (error) PetscCall(PetscViewerPopFormat(marker)); /* which the caller will not reach */
  return error;
}

/* The wrapped operations of a KSP ---------------------------------------------------------------------------------- */

static PetscErrorCode SolveAndNotify(KSP ksp)
{
  Watch          *watch         = WatchOf(ksp);
  const PetscBool was_announced = watch->is_announced;
  const PetscBool was_suspended = watch->is_suspended;

  PetscFunctionBegin;
  watch->is_announced = PETSC_FALSE;
  ResumeSetUp(ksp, watch);
  if (!was_announced) PetscCall(Announce(ksp));

  /* Python may have chosen another type meanwhile, and perhaps one that is not watched. */
  if (watch->is_substituted) PetscCall(AdoptResult(ksp));
  else if (ksp->ops->solve == Solve) PetscCall(watch->solve(ksp));
  else PetscUseTypeMethod(ksp, solve);
  PetscCall(Notify(AFTER_SOLVE, ksp));

  if (was_suspended) ksp->pc->ops->postsolve = RestoreOperations; /* the PC's presolve has not run either */
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscErrorCode Solve(KSP ksp)
{
  if (IsOutermost(ksp)) return RunNested(SolveAndNotify, ksp);
  return WatchOf(ksp)->solve(ksp);
}

/* Python may change the type. Starting the set-up anew then finds the new type's norms, and takes in the PC's. */
static PetscErrorCode SetUpAndNotify(KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(Notify(BEFORE_SET_UP, ksp));
  PetscCall(SetUpWithoutDM(ksp));
  PetscCall(Notify(AFTER_SET_UP, ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Some types choose their solve only at set-up, so this is called again after that. */
static void WrapSolve(KSP ksp, Watch *watch)
{
  if (ksp->ops->solve == Solve) return;
  watch->solve    = ksp->ops->solve;
  ksp->ops->solve = Solve;
}

static PetscErrorCode SetUp(KSP ksp)
{
  Watch *watch = WatchOf(ksp);

  PetscFunctionBegin;
  PetscCall(HookStartOfSolve(ksp)); /* KSPReset() resets the viewers too */
  if (watch->is_suspended) PetscFunctionReturn(PETSC_SUCCESS);
  if (IsOutermost(ksp)) PetscFunctionReturn(RunNested(SetUpAndNotify, ksp));

  Operation *own = ksp->setupstage == KSP_SETUP_NEW ? watch->set_up : watch->set_up_again;
  if (own) PetscCall(own(ksp));
  WrapSolve(ksp, watch);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* To be called in place of a KSP type's own `create`. */
PetscErrorCode PetscBrasCreateWatched(KSP ksp, Operation *create)
{
  Watch *watch = WatchOf(ksp);

  PetscFunctionBegin;
  PetscCall(create(ksp));
  if (!watch) {
    PetscCall(PetscNew(&watch));
    PetscCall(PetscObjectContainerCompose((PetscObject)ksp, WATCH, watch, PetscCtxDestroyDefault));
    PetscCall(PetscObjectAddOptionsHandler((PetscObject)ksp, HookAgain, NULL, NULL));
    ((PetscObject)ksp)->bops->view = ViewOrStart;
  }

  watch->set_up       = ksp->ops->setup;
  watch->set_up_again = ksp->setupnewmatrix ? ksp->ops->setup : NULL;
  watch->view         = ksp->ops->view;
  ksp->ops->setup     = SetUp;
  ksp->ops->view      = View;
  ksp->setupnewmatrix = PETSC_TRUE;
  WrapSolve(ksp, watch);
  PetscCall(HookStartOfSolve(ksp));

  if (!depth) PetscCall(Notify(CREATED, ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* The wrapped solve of a SNES -------------------------------------------------------------------------------------- */

static PetscErrorCode SolveNonlinear(SNES snes)
{
  NonlinearOperation *own;

  PetscFunctionBegin;
  if (!depth) {
    PetscCall(Notify(BEFORE_NONLINEAR_SOLVE, snes));
    if (!snes->setupcalled) PetscCall(SNESSetUp(snes)); /* Python has changed the type */
  }

  Watch *watch = snes->ksp ? WatchOf(snes->ksp) : NULL;
  if (watch) {
    watch->snes              = snes;
    watch->varies_tolerances = snes->ksp_ewconv;
    watch->lags              = (PetscBool)(snes->lagpreconditioner != 1);
  }

  own = snes->ops->solve;
  if (own == SolveNonlinear) PetscCall(PetscObjectQueryFunction((PetscObject)snes, "PetscBrasSolve_C", &own));
  PetscFunctionReturn(own(snes));
}

/* To be called in place of a SNES type's own `create`. */
PetscErrorCode PetscBrasCreateWatchedNonlinear(SNES snes, NonlinearOperation *create)
{
  PetscFunctionBegin;
  PetscCall(create(snes));
  if (!snes->ops->solve) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscObjectComposeFunction((PetscObject)snes, "PetscBrasSolve_C", snes->ops->solve));
  snes->ops->solve = SolveNonlinear;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Registration ----------------------------------------------------------------------------------------------------- */

/* Registers `wrap(create)` in place of each type's `create`. The type python stays, as ours is built on it. */
static PetscErrorCode WrapTypes(PetscFunctionList *list, Operation *(*wrap)(Operation *))
{
  const char **names;
  int          count;
  Operation   *create;

  PetscFunctionBegin;
  PetscCall(PetscFunctionListGet(*list, &names, &count));
  for (int k = 0; k < count; k++) {
    if (!names[k] || !strcmp(names[k], "python")) continue;
    PetscCall(PetscFunctionListFind(*list, names[k], &create));
    PetscCall(PetscFunctionListAdd(list, names[k], wrap(create)));
  }
  PetscCall(PetscFree(names));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscBrasWatch(void *caller, void *callable, PetscObject object, Operation *(*wrap)(Operation *))
{
  PetscFunctionBegin;
  call_python = caller;
  callback    = callable;
  holder      = object;
  PetscCall(PetscViewerCreate(PETSC_COMM_SELF, &marker));
  PetscCall(PetscObjectRegisterDestroy((PetscObject)marker));
  PetscCall(KSPInitializePackage());
  PetscCall(WrapTypes(&KSPList, wrap));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscBrasWatchNonlinear(Operation *(*wrap)(Operation *))
{
  PetscFunctionBegin;
  PetscCall(SNESInitializePackage());
  PetscCall(WrapTypes(&SNESList, wrap));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Settings that petsc4py cannot read ------------------------------------------------------------------------------- */

/* Whether the solve that is under way is with the transpose. */
int PetscBrasIsTransposed(KSP ksp)
{
  return ksp->transpose_solve;
}

int PetscBrasFeatures(KSP ksp)
{
  const Watch *watch    = WatchOf(ksp);
  int          features = 0;

  if (ksp->converged == KSPConvergedDefault) {
    const KSPConvergedDefaultCtx *test = ksp->cnvP;

    if (test->initialrtol || test->mininitialrtol) features |= OWN_TEST;
    if (test->convmaxits) features |= STEP_LIMIT;
  } else {
    features |= ksp->converged == KSPConvergedSkip ? STEP_LIMIT : OWN_TEST;
  }
  if (ksp->min_it > 0) features |= OWN_TEST;
  if (ksp->normtype == KSP_NORM_NONE) features |= STEP_LIMIT;

  if (ksp->presolve && IsFromProgram(watch, ksp->prectx)) features |= CALLBACKS;
  if (ksp->postsolve && IsFromProgram(watch, ksp->postctx)) features |= CALLBACKS;
  if (watch->varies_tolerances) features |= CALLBACKS;

  if (ksp->calc_sings || ksp->calc_ritz || ksp->viewEVExp || ksp->viewPOpExp) features |= SPECTRUM;
  if (ksp->guess_knoll || ksp->transpose.use_explicittranspose) features |= TRANSFORMED;
#if PETSC_VERSION_LT(3, 26, 0)
  if (ksp->dscale) features |= TRANSFORMED;
#endif
  if (ksp->numbermonitors || ksp->guess) features |= READS_MATRIX;
  if (ksp->viewMat || ksp->viewPMat || ksp->viewMatExp || ksp->viewFinalRes) features |= READS_MATRIX;
  if (ksp->dmActive) features |= FROM_DM;
  if (watch->lags || (ksp->pc && ksp->pc->reusepreconditioner)) features |= LAGGED;
  return features;
}

/* Options from a file alone ---------------------------------------------------------------------------------------- */

/* Replaces the options database with an empty one, until PetscBrasPopOptions(). */
static PetscOptions private_options;

PetscErrorCode PetscBrasPushOptions(void)
{
  PetscFunctionBegin;
  PetscCall(PetscOptionsCreate(&private_options));
  PetscCall(PetscOptionsPush(private_options));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode PetscBrasPopOptions(void)
{
  PetscFunctionBegin;
  PetscCall(PetscOptionsPop());
  PetscCall(PetscOptionsDestroy(&private_options));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* One of the views that a solver makes after each solve. */
typedef struct {
  PetscBool         *is_on;
  PetscViewer       *viewer;
  PetscViewerFormat *format;
  PetscViewer        old_viewer;
  PetscViewerFormat  old_format;
} ViewSetting;

#define VIEW_SETTING(name) {&ksp->view##name, &ksp->viewer##name, &ksp->format##name}

/* Sets a KSP from the options, with or without its PC; or its SNES, if one is given. PETSc would also switch off every
   view that the options do not name. Those stay. */
PetscErrorCode PetscBrasSetFromOptions(KSP ksp, SNES snes, int with_pc)
{
  const PetscBool skips_pc = ksp->skippcsetfromoptions;
  PetscBool       unused;
  ViewSetting     views[] = {
    VIEW_SETTING(),
    VIEW_SETTING(Rate),
    VIEW_SETTING(Mat),
    VIEW_SETTING(PMat),
    VIEW_SETTING(Rhs),
    VIEW_SETTING(Sol),
    VIEW_SETTING(MatExp),
    VIEW_SETTING(EV),
    VIEW_SETTING(SV),
    VIEW_SETTING(EVExp),
    VIEW_SETTING(FinalRes),
    VIEW_SETTING(POpExp),
    {&unused, &ksp->convergedreasonviewer, &ksp->convergedreasonformat},
    {&unused, snes ? &snes->convergedreasonviewer : NULL, snes ? &snes->convergedreasonformat : NULL},
  };
  ViewSetting *const end = views + PETSC_STATIC_ARRAY_LENGTH(views) - (snes ? 0 : 1);

  PetscFunctionBegin;
  for (ViewSetting *view = views; view < end; view++) {
    view->old_viewer = *view->viewer;
    view->old_format = *view->format;
    *view->viewer    = NULL;
  }

  ksp->skippcsetfromoptions  = !with_pc;
  const PetscErrorCode error = snes ? SNESSetFromOptions(snes) : KSPSetFromOptions(ksp);
  ksp->skippcsetfromoptions  = skips_pc;

  for (ViewSetting *view = views; view < end; view++) {
    if (*view->viewer) {
      PetscCall(PetscViewerDestroy(&view->old_viewer));
    } else if (view->old_viewer) {
      *view->is_on  = PETSC_TRUE;
      *view->viewer = view->old_viewer;
      *view->format = view->old_format;
    }
  }
  PetscFunctionReturn(error);
}
