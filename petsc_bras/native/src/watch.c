/* Tells Python when a program's own KSPs are made, set up and solved with. Those inside another are passed over.
   A log handler would be simpler, but Firedrake compiles other kernels when it sees one. */
#include <petsc/private/kspimpl.h>

/* Keep in step with Event in native/watch.py. */
enum { CREATED, BEFORE_SET_UP, AFTER_SET_UP, BEFORE_SOLVE, AFTER_SOLVE };

typedef PetscErrorCode Operation(KSP);

/* PyObject_CallFunction(), and what it calls. That finds the KSP composed on `holder`. */
static void *(*call)(void *, const char *, ...), *listener;
static PetscObject holder;
static int         inside;

static PetscErrorCode Tell(int event, KSP ksp)
{
  PetscFunctionBegin;
  PetscCall(PetscObjectCompose(holder, "ksp", (PetscObject)ksp));
  const void *answer = call(listener, "i", event);
  PetscCall(PetscObjectCompose(holder, "ksp", NULL));
  PetscFunctionReturn(answer ? PETSC_SUCCESS : PETSC_ERR_PYTHON);
}

static PetscErrorCode Run(KSP ksp, const char name[])
{
  Operation *own;

  PetscFunctionBegin;
  PetscCall(PetscObjectQueryFunction((PetscObject)ksp, name, &own));
  if (own) PetscCall(own(ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Runs the operation between its two events. */
static PetscErrorCode Between(int before, Operation *operation, KSP ksp)
{
  inside++;
  PetscErrorCode error = Tell(before, ksp);
  if (!error) error = operation(ksp);
  if (!error) error = Tell(before + 1, ksp);
  inside--;
  return error;
}

static PetscErrorCode OwnSolve(KSP ksp)
{
  return Run(ksp, "PetscBrasSolve_C");
}

static PetscErrorCode Solve(KSP ksp)
{
  return inside || ksp->nestlevel ? OwnSolve(ksp) : Between(BEFORE_SOLVE, OwnSolve, ksp);
}

/* The listener may change the type. Starting the set-up anew then finds the new type's norms, and takes in the PC's. */
static PetscErrorCode SetUp(KSP ksp)
{
  PetscFunctionBegin;
  if (!inside && !ksp->nestlevel && !ksp->dmActive) PetscFunctionReturn(Between(BEFORE_SET_UP, KSPSetUp, ksp));
  PetscCall(Run(ksp, ksp->setupstage == KSP_SETUP_NEW ? "PetscBrasSetUp_C" : "PetscBrasSetUpAgain_C"));
  if (ksp->ops->solve != Solve) { /* some types choose it only now */
    PetscCall(PetscObjectComposeFunction((PetscObject)ksp, "PetscBrasSolve_C", ksp->ops->solve));
    ksp->ops->solve = Solve;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* To be called in place of a type's own `create`. */
PetscErrorCode PetscBrasCreateWatched(KSP ksp, Operation *create)
{
  PetscFunctionBegin;
  PetscCall(create(ksp));
  Operation *again = ksp->setupnewmatrix ? ksp->ops->setup : NULL;
  PetscCall(PetscObjectComposeFunction((PetscObject)ksp, "PetscBrasSetUp_C", ksp->ops->setup));
  PetscCall(PetscObjectComposeFunction((PetscObject)ksp, "PetscBrasSetUpAgain_C", again));
  ksp->ops->setup     = SetUp;
  ksp->setupnewmatrix = PETSC_TRUE;
  if (!inside) PetscCall(Tell(CREATED, ksp));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Registers `wrap(create)` in place of each type's `create`. The type python stays, as ours is built on it. */
PetscErrorCode PetscBrasWatch(void *caller, void *callable, PetscObject object, Operation *(*wrap)(Operation *))
{
  const char **names;
  int          count;
  Operation   *create;

  PetscFunctionBegin;
  call = caller, listener = callable, holder = object;
  PetscCall(KSPInitializePackage());
  PetscCall(PetscFunctionListGet(KSPList, &names, &count));
  for (int k = 0; k < count; k++) {
    if (!names[k] || !strcmp(names[k], "python")) continue;
    PetscCall(PetscFunctionListFind(KSPList, names[k], &create));
    PetscCall(KSPRegister(names[k], wrap(create)));
  }
  PetscCall(PetscFree(names));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Whether the solve that is under way is with the transpose. */
int PetscBrasIsTransposed(KSP ksp)
{
  return ksp->transpose_solve;
}
