/* Registers the types with PETSc, as PCPYTHON and KSPPYTHON under other names, and gives their Python
   contexts PETSc's options, errors and set-up. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <petsc/private/kspimpl.h>
#include <petsc/private/pcimpl.h>

static const struct {
  const char *name;    /* for -pc_type */
  const char *context; /* the Python class that implements it */
} pc_types[] = {
  {"bras", "petsc_bras.solvers.pc_bras.BrasPC"},
  {"bras_schur", "petsc_bras.solvers.pc_schur.SchurPC"},
  {"bras_hybridization", "petsc_bras.solvers.pc_hybridization.HybridizationPC"},
  {"bras_condensation", "petsc_bras.solvers.pc_condensation.CondensationPC"},
  {"pyamg", "petsc_bras.solvers.pc_pyamg.PyamgPC"},
  {"lsamgdd", "petsc_bras.solvers.pc_lsamgdd.LsamgddPC"},
};

/* petsc4py's own operations, which ours below call. */
static PetscErrorCode (*PythonPCOptions)(PC, PetscOptionItems);
static PetscErrorCode (*PythonPCPreSolve)(PC, KSP, Vec, Vec);
static PetscErrorCode (*PythonKSPOptions)(KSP, PetscOptionItems);
static PetscErrorCode (*PythonKSPSolution)(KSP, Vec, Vec *);
static PetscErrorCode (*PythonKSPSolve)(KSP);
static PetscErrorCode (*PythonKSPSetUp)(KSP);

/* The options object of the innermost setFromOptions() that is running. */
static PetscOptionItems current_options;

PetscErrorCode PetscBrasSolveAsAsked(KSP, Vec, Vec); /* in versions.c */

/* Starts Python in a C program: that of the option -python, or of the environment that holds this library, or else the
   one that built it. */
static PetscErrorCode StartPython(void)
{
  char      python[PETSC_MAX_PATH_LEN] = "";
  PetscBool found;
  Dl_info   self;

  PetscFunctionBegin;
  PetscCall(PetscOptionsHasName(NULL, NULL, "-python", &found));
  const int located = dladdr((void *)pc_types, &self);
  if (!found && located) {
    PetscCall(PetscStrncpy(python, self.dli_fname, sizeof(python)));
    char *site = strstr(python, "/site-packages/petsc_bras/");
    if (site) {
      *site = 0;
      PetscCall(PetscStrlcat(python, "/../../bin/python", sizeof(python)));
      PetscCall(PetscTestFile(python, 'x', &found));
    }
    if (!found) PetscCall(PetscStrncpy(python, PETSCBRAS_PYTHON, sizeof(python)));
  }
  PetscCall(PetscPythonInitialize(python, NULL));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Finds the constructor of the type "python" in PETSc's list of PCs or of KSPs, starting Python if need be. */
static PetscErrorCode FindPythonCreator(PetscFunctionList *list, PetscErrorCodeFn **create)
{
  PetscFunctionBegin;
  PetscCall(PetscFunctionListFind(*list, "python", create));
  if (!*create) PetscCall(StartPython());
  PetscCall(PetscFunctionListFind(*list, "python", create));
  PetscCheck(*create, PETSC_COMM_SELF, PETSC_ERR_LIB,
             "petsc-bras: petsc4py is built against another PETSc than this program; run `petsc-bras doctor`");
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Defines SetFromOptionsPC() or SetFromOptionsKSP(). The Python types get a muted copy of the options object, so that
   they neither list nor obey -pc_python_type. The context reaches the real one through PetscBrasOption(). */
#define SET_FROM_OPTIONS(Type) \
  static PetscErrorCode SetFromOptions##Type(Type object, PetscOptionItems options) \
  { \
    struct _n_PetscOptionItems muted = *options; \
    PetscOptionItems           outer = current_options; \
    PetscErrorCode             error; \
\
    muted.prefix    = (char *)"petscbras_muted_"; \
    muted.printhelp = PETSC_FALSE; \
    current_options = options; \
    error           = Python##Type##Options(object, &muted); \
    current_options = outer; \
    return error; \
  }
SET_FROM_OPTIONS(PC)
SET_FROM_OPTIONS(KSP)

/* Implements PCSetUpOnBlocks(), by calling the context's preSolve(), as petsc4py lacks this operation. Every KSPSolve()
   comes here first, also through a fieldsplit, and before it locks anything that an error would leave locked. */
static PetscErrorCode BeforeSolve(PC pc)
{
  return PythonPCPreSolve(pc, NULL, NULL, NULL);
}

/* Creates a PC of any of the pc_types. */
static PetscErrorCode CreatePC(PC pc)
{
  PetscErrorCodeFn *create;

  PetscFunctionBegin;
  PetscCall(FindPythonCreator(&PCList, &create));
  PetscCall(((PetscErrorCode (*)(PC))create)(pc));

  PythonPCOptions  = pc->ops->setfromoptions;
  PythonPCPreSolve = pc->ops->presolve;

  pc->ops->setfromoptions = SetFromOptionsPC;
  pc->ops->setuponblocks  = BeforeSolve;

  /* PETSc takes an operation that exists as supported. */
  pc->ops->presolve            = NULL;
  pc->ops->applysymmetricleft  = NULL;
  pc->ops->applysymmetricright = NULL;

  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(pc_types); i++) {
    if (!strcmp(((PetscObject)pc)->type_name, pc_types[i].name)) PetscCall(PCPythonSetType(pc, pc_types[i].context));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements KSPBuildSolution(). petsc4py cannot serve a caller that gives no vector to build the solution in. */
static PetscErrorCode BuildSolution(KSP ksp, Vec v, Vec *solution)
{
  PetscFunctionBegin;
  if (!v) {
    if (!ksp->nwork) PetscCall(KSPSetWorkVecs(ksp, 1));
    v = ksp->work[0];
  }
  PetscCall(PythonKSPSolution(ksp, v, solution));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Implements KSPSolve(), and cleans up after an error. PETSc would leave b locked and the PC inside a solve, so that
   KSPSolve() could not be called again. */
static PetscErrorCode Solve(KSP ksp)
{
  const PetscErrorCode error = PythonKSPSolve(ksp);

  if (error) {
    (void)VecLockReadPop(ksp->vec_rhs);
    ksp->pc->presolvedone--;
  }
  return error;
}

/* Implements KSPSetUp(), and turns off the batching of KSPMatSolve(). Columns are solved one by one anyway, and PETSc
   would keep only the last batch's KSPConvergedReason. */
static PetscErrorCode SetUp(KSP ksp)
{
  ksp->nmax = PETSC_DECIDE;
  return PythonKSPSetUp(ksp);
}

/* Implements KSPMatSolve(), and reports the first column that fails. PETSc's own loop over the columns would keep only
   the last one's KSPConvergedReason. */
static PetscErrorCode SolveColumns(KSP ksp, Mat B, Mat X)
{
  KSPConvergedReason failure = KSP_CONVERGED_ITERATING;
  PetscInt           columns;
  Vec                b;
  Vec                x;

  PetscFunctionBegin;
  PetscCall(MatGetSize(B, NULL, &columns));
  for (PetscInt k = 0; k < columns; k++) {
    PetscCall(MatDenseGetColumnVecRead(B, k, &b));
    PetscCall(MatDenseGetColumnVec(X, k, &x));
    PetscCall(PetscBrasSolveAsAsked(ksp, b, x));
    PetscCall(MatDenseRestoreColumnVec(X, k, &x));
    PetscCall(MatDenseRestoreColumnVecRead(B, k, &b));
    if (!failure && ksp->reason < 0) failure = ksp->reason;
  }
  if (failure) ksp->reason = failure;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Creates a KSP of the type bras. */
static PetscErrorCode CreateKSP(KSP ksp)
{
  PetscErrorCodeFn *create;

  PetscFunctionBegin;
  PetscCall(FindPythonCreator(&KSPList, &create));
  PetscCall(((PetscErrorCode (*)(KSP))create)(ksp));

  PythonKSPOptions  = ksp->ops->setfromoptions;
  PythonKSPSolution = ksp->ops->buildsolution;
  PythonKSPSolve    = ksp->ops->solve;
  PythonKSPSetUp    = ksp->ops->setup;

  ksp->ops->setup          = SetUp;
  ksp->ops->solve          = Solve;
  ksp->ops->matsolve       = SolveColumns;
  ksp->ops->setfromoptions = SetFromOptionsKSP;
  ksp->ops->buildsolution  = BuildSolution;
  ksp->setupnewmatrix      = PETSC_TRUE;

  PetscCall(PetscMemzero(ksp->normsupporttable, sizeof(ksp->normsupporttable)));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_UNPRECONDITIONED, PC_LEFT, 3));
  PetscCall(KSPSetSupportedNorm(ksp, KSP_NORM_NONE, PC_LEFT, 1));
  PetscCall(KSPPythonSetType(ksp, "petsc_bras.solvers.ksp_bras.BrasKSP"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Registers the types with PETSc. loader.c calls this for -dll_append, and the package when it is imported. */
PetscErrorCode PetscBrasRegister(void)
{
  PetscFunctionBegin;
  for (size_t i = 0; i < PETSC_STATIC_ARRAY_LENGTH(pc_types); i++) PetscCall(PCRegister(pc_types[i].name, CreatePC));
  PetscCall(KSPRegister("bras", CreateKSP));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Lists an option under -help, and replaces `value` if it is set. Valid inside setFromOptions() only. */
PetscErrorCode PetscBrasOption(const char name[], const char help[], char value[], size_t size)
{
  PetscOptionItems PetscOptionsObject = current_options;
  char             given[256];
  PetscBool        set;

  PetscFunctionBegin;
  PetscCall(PetscStrncpy(given, value, sizeof(given))); /* -help prints it even if the option is not set */
  PetscCall(PetscOptionsString(name, help, "petsc-bras", value, given, sizeof(given), &set));
  if (set) PetscCall(PetscStrncpy(value, given, size));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Starts a PETSc traceback with this message: all that a C program, or the text of a PETSc.Error, will show. */
PetscErrorCode PetscBrasReport(PetscObject object, const char message[])
{
  (void)PetscError(PetscObjectComm(object), 0, object->class_name, "petsc-bras", PETSC_ERR_USER, PETSC_ERROR_INITIAL,
                   "%s", message);
  return PETSC_SUCCESS;
}

/* Makes the next PCSetUp() or KSPSetUp() run, although the operator has not changed. */
PetscErrorCode PetscBrasOutdate(PetscObject object)
{
  if (object->classid == PC_CLASSID) {
    ((PC)object)->setupcalled = PETSC_FALSE;
  } else {
    KSP ksp = (KSP)object;

    ksp->setupstage = PetscMin(ksp->setupstage, KSP_SETUP_NEWMATRIX);
  }
  return PETSC_SUCCESS;
}
