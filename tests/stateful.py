"""Random sequences of all that a program can do to a solver, and the one thing that must hold throughout."""

import warnings

import numpy as np
from petsc4py import PETSc

from helpers import COMM, make_ksp, random, true_residual

RTOL = 1e-9
CHOICES = {
    "ksp_type": ("bras", "bras", "bras", "cg"),
    "ksp_bras_method": ("cg", "chebyshev", "richardson"),
    "ksp_bras_condense": (True, False),
    "ksp_bras_pairs": ("always", "never", "auto"),
    "pc_bras_factor": ("auto", "always", "never"),
    "pc_bras_storage": ("auto", "element", "aij"),
    "pc_bras_weights": ("diagonal", "multiplicity", "block"),
    "ksp_initial_guess_nonzero": (False, True),
    "ksp_reuse_preconditioner": (False, False, True),
}


def play(model, seed, steps):
    """`model` has `operators(rng)`, which gives a new Amat and Pmat, and `actions`, functions of the generator."""
    rng, local = np.random.default_rng(seed), np.random.default_rng([seed, COMM.rank])
    amat, pmat = model.operators(rng)
    log = [{name: values[rng.integers(len(values))] for name, values in CHOICES.items()}]
    common = {"pc_type": "bras", "ksp_rtol": RTOL, "ksp_norm_type": "unpreconditioned", "ksp_max_it": 5000}
    ksp, (x, b) = make_ksp(amat, log[0] | common, pmat), amat.createVecs()
    x.zeroEntries()
    actions = ["solve", "solve", "solve", "transposed solve", "swap", "option", "reset", *model.actions]
    for action in [*rng.choice(actions, steps), "solve"]:
        log.append(str(action))
        if action.endswith("solve"):
            b.array[:] = random(local, b.getLocalSize())
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "petsc-bras: The element matrices")
                (ksp.solve if action == "solve" else ksp.solveTranspose)(b, x)
            assert ksp.is_converged, (ksp.reason, log)  # every operator here is positive definite
            assert true_residual(amat, x, b, action != "solve") <= 1.02 * RTOL, log
        elif action == "option":
            name = rng.choice([*CHOICES])
            log.append((name, value := CHOICES[name][rng.integers(len(CHOICES[name]))]))
            PETSc.Options(ksp.getOptionsPrefix())[name] = value
            ksp.setFromOptions()
        elif action in ("swap", "reset"):
            if action == "swap":
                amat, pmat = model.operators(rng)
            else:
                ksp.reset()
            ksp.setOperators(amat, pmat)
        else:
            model.actions[action](rng)
    ksp.destroy()
