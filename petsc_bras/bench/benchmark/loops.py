"""The time inside the solver over a real time loop, beside the stock solvers. Collective on the world.

A loop's loads are recorded once, by an accurate solver, and then replayed through the KSP of each solver. The time
includes the assembly of the matrix and the set-up, but not the making of loads. To profile our solver alone:

    recording = loops.record_case(**loops.CASES["transport-smooth-Lagrange-2-3-90000"])
    replay = loops.replay(recording, loops.solvers_for(recording)[FAST])
"""

import contextlib
import dataclasses
import gc
import itertools
import math
import re
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import memory, results
from ..calls import forget_sparsities
from ..problems import mass, meshes, mixed_poisson, time_loops
from ..problems.system import System
from ..repeats import is_enough, timed
from ..results import Record
from ..timing import Options, Run, inside, iterating, reason_of, relative_residual
from .ratios import FAST

COMM = MPI.COMM_WORLD
SOLVES = 300
REPEATS = 3
#: The tolerance of each solve, relative to its load, in the norm of the true residual.
RTOL = 1e-8
#: The tolerance of the solver that records the loads.
RECORDING_RTOL = 1e-12
#: A true residual this many times the tolerance is a failure, whatever the solver says.
RESIDUAL_SLACK = 2
#: The true residual is computed after one solve in this many, and after the last. It is no multiple of SSPRK3's stages.
CHECK_EVERY = 10
#: A peer does at least this many solves. If it stops early, its time is extrapolated from the last half as many.
FEWEST_SOLVES = 32
#: An iterative peer stops once it would lose to another peer even if its remaining solves were this many times as fast.
ACCELERATION = 2
#: A peer that is this many times behind another is not run again.
FAR_BEHIND = 1.3
#: What our solver's view says once it has a factor.
_FACTOR_IN_VIEW = re.compile(r"^\s*step: factor", re.MULTILINE)
_PRIVATE_PREFIX = "petsc_bras_loops_"

_COLUMNS = ("scheme", "state", "family", "dim", "degree", "dofs")
_ROWS = (
    ("transport", "smooth", "Lagrange", 2, 3, 90_000),
    ("transport", "smooth", "Lagrange", 3, 2, 50_000),
    ("heat", "smooth", "Lagrange", 2, 2, 60_000),
    ("heat", "smooth", "Lagrange", 3, 3, 39_000),
    ("waves", "smooth", "Lagrange", 2, 3, 60_000),
    ("waves", "smooth", "RT", 2, 2, 60_000),
    ("waves", "smooth", "N1curl", 3, 2, 42_000),
    ("waves", "smooth", "RT", 3, 2, 41_000),
    ("mixed", "smooth", "RT", 2, 2, 60_000),
    ("mixed", "smooth", "RT", 3, 2, 41_000),
    ("transport", "rough", "Lagrange", 3, 2, 50_000),
    ("heat", "rough", "Lagrange", 2, 2, 60_000),
    ("waves", "rough", "RT", 2, 2, 60_000),
    ("mixed", "rough", "RT", 2, 2, 60_000),
    ("transport", "smooth", "Lagrange", 2, 3, 5_000),
)
#: The arguments of each case, by the part of its result file's name that --case takes.
CASES: dict[str, Record] = {results.file_name(*row): dict(zip(_COLUMNS, row, strict=True)) for row in _ROWS}


@dataclass(frozen=True)
class Recording:
    """A system, its assembled matrix, and this rank's part of each load of a time loop."""

    system: System
    matrix: PETSc.Mat
    loads: Sequence[np.ndarray]


@dataclass
class Replay:
    """One solver's pass through a recording, which may have stopped early. Times are in seconds."""

    assembly: float = 0.0
    setup: float = 0.0
    #: Of each solve that was done.
    times: list[float] = dataclasses.field(default_factory=list)
    iterations: list[int] = dataclasses.field(default_factory=list)
    #: The largest of the true relative residuals that were computed.
    residual: float = 0.0
    converged: bool = True
    reason: str = ""
    factorised: bool = False
    peak_mb: float = math.nan

    def total(self, solves: int, acceleration: float = 1) -> float:
        """Return the time to the end of so many solves. The rest take the recent mean over `acceleration`."""
        recent = statistics.fmean(self.times[-FEWEST_SOLVES // 2 :])
        remaining = max(solves - len(self.times), 0)
        return self.assembly + self.setup + sum(self.times[:solves]) + remaining * recent / acceleration


def _is_mixed(system: System) -> bool:
    return len(system.space) > 1


def _our_solver(system: System, rtol: float) -> Options:
    if _is_mixed(system):
        return mixed_poisson.BRAS_HYBRIDIZATION | {"trace_ksp_rtol": rtol}
    return mass.SOLVERS[FAST] | {"ksp_rtol": rtol}


def solvers_for(recording: Recording) -> dict[str, Options]:
    """Return our solver and then its peers. Those that are cheap to measure come first, to set a time to beat."""
    system = recording.system
    ours = {FAST: _our_solver(system, RTOL)}
    factors = mass.usable_factors(system.space.mesh().unique().topological_dimension, COMM)
    if _is_mixed(system):
        # HybridizationPC spends most of each solve on its cells, so one kind of factor of the traces stands for all.
        hybridization = mixed_poisson.FIREDRAKE_HYBRIDIZATION | {"hybridization": next(iter(factors.values()))}
        return ours | mixed_poisson.WHOLE_FACTORS | {"HybridizationPC": hybridization}

    icc = mass.SOLVERS["ICC"] | {"ksp_rtol": RTOL}
    fischer = icc | {"ksp_guess_type": "fischer"}
    iterative = {
        "Fischer 3": fischer | {"ksp_guess_fischer_model": "3,8"},
        "Fischer 1": fischer | {"ksp_guess_fischer_model": "1,16"},
        "ICC": icc | {"ksp_initial_guess_nonzero": True},
    }
    return ours | factors | iterative


@contextlib.contextmanager
def _new_ksp(system: System, options: Options, prefix: str) -> Iterator[PETSc.KSP]:
    """Yield the KSP of a new variational solver, which HybridizationPC needs. The caller gives it its operator."""
    problem = system.problem(fd.Function(system.space))
    # The solver's own matrix is never used, so it need not take up memory.
    parameters = options | {"mat_type": "matfree"}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters, options_prefix=prefix)
    with inside(solver) as ksp:
        yield ksp
    solver.snes.destroy()


def record(scheme: time_loops.Scheme, state: str, solves: int) -> Recording:
    """Run a time loop from a "smooth" or a "rough" state, and return its first loads.

    They come from our solver with a factor and no initial guess, which is the fastest way to them. The assembled
    matrix checks each solution.
    """
    system = scheme.system
    matrix = fd.assemble(system.form, mat_type="aij").petscmat
    operator = fd.assemble(scheme.operator, mat_type="aij").petscmat
    options = _our_solver(system, RECORDING_RTOL) | {"pc_bras_history": 0}
    with _new_ksp(system, options, _PRIVATE_PREFIX) as ksp:
        ksp.setOperators(fd.assemble(system.form, mat_type="matfree").petscmat)

        def solve(load: PETSc.Vec) -> PETSc.Vec:
            solution = load.duplicate()
            ksp.solve(load, solution)
            residual = relative_residual(matrix, solution, load)
            if not residual < RTOL / 100:
                raise ArithmeticError(f"A solve that records the time loop has left a residual of {residual:.0e}.")
            return solution

        loads = []
        for load in itertools.islice(
            scheme.loads(operator, time_loops.initial_state(system.space, state), solve), solves
        ):
            loads.append(load.array_r.copy())
            PETSc.garbage_cleanup(COMM)  # on several ranks, the scheme's vectors are freed only by this
    return Recording(system, matrix, loads)


def _has_factorised(ksp: PETSc.KSP) -> bool:
    """Return whether our solver's view names a factor."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "view.txt"
        viewer = PETSc.Viewer().createASCII(COMM.bcast(str(path)), comm=ksp.comm)
        ksp.view(viewer)
        viewer.destroy()
        found = COMM.rank == 0 and _FACTOR_IN_VIEW.search(path.read_text()) is not None
    return COMM.bcast(found)


def _can_stop(ksp: PETSc.KSP, done: Replay, solves: int, limit: float) -> bool:
    """Return whether a peer has done enough: it is a kept factor, or it cannot meet the limit."""
    if len(done.times) < FEWEST_SOLVES:
        return False
    return ksp.getType() == "preonly" or done.total(solves, ACCELERATION) > limit


def replay(recording: Recording, options: Options, *, limit: float = math.inf, prefix: str = "") -> Replay:
    """Set up a new solver, and solve for each load in turn.

    Parameters
    ----------
    recording
        The system and its loads.
    options
        The solver's parameters. Ours does every solve, and a peer may stop early.
    limit
        The total seconds of the best peer so far.
    prefix
        The solver's prefix. With none, options on the command line take precedence over its own.
    """
    system = recording.system
    solves = len(recording.loads)
    is_ours = options["pc_type"].startswith("bras")
    x, b = recording.matrix.createVecs()
    x.set(0)
    b.set(0)
    done = Replay()

    with _new_ksp(system, options, prefix) as ksp:
        forget_sparsities(system.space)
        peak = memory.Peak(COMM)
        matrix, done.assembly = timed(COMM, lambda: fd.assemble(system.form, mat_type=options.get("mat_type", "aij")))
        ksp.setOperators(matrix.petscmat)
        _, done.setup = timed(COMM, ksp.setUp)

        for number, load in enumerate(recording.loads):
            b.array[:] = load
            _, seconds = timed(COMM, lambda: ksp.solve(b, x))
            done.times.append(seconds)
            done.iterations.append(iterating(ksp).its)
            if number % CHECK_EVERY == 0 or number == solves - 1:
                done.residual = float(np.maximum(done.residual, relative_residual(recording.matrix, x, b)))
            if not ksp.is_converged:
                break
            if not is_ours and _can_stop(ksp, done, solves, limit):
                break

        done.peak_mb = peak.megabytes()
        done.converged = ksp.is_converged
        done.reason = reason_of(ksp)
        done.factorised = is_ours and _has_factorised(ksp)

    target = PETSc.Options(prefix).getReal("ksp_rtol", RTOL)
    if done.converged and not done.residual <= RESIDUAL_SLACK * target:
        done.converged = False
        done.reason = "TRUE_RESIDUAL_TOO_LARGE"
    return done


def _summarise(label: str, options: Options, replays: Sequence[Replay], solves: int) -> Run:
    """Return a solver's row of the result file. Its `solve_seconds` are those of all the solves together."""
    last = replays[-1]
    totals = [done.total(solves) for done in replays]
    setup = statistics.median(done.assembly + done.setup for done in replays)
    extra = {
        "iterations_per_solve": statistics.fmean(last.iterations),
        "peak_mb": max(done.peak_mb for done in replays),
        "solves_done": min(len(done.times) for done in replays),
    }
    if label == FAST:
        extra["factorised"] = last.factorised
    return Run(
        solver=label,
        iterations=last.iterations[-1],
        assembly_seconds=statistics.median(done.assembly for done in replays),
        setup_seconds=setup,
        solve_seconds=statistics.median(totals) - setup,
        true_residual=last.residual,
        converged=last.converged,
        reason=last.reason,
        options=options,
        extra=extra,
        samples={f"total {solves}": totals},
    )


def compare(recording: Recording, solvers: dict[str, Options], repeats: int = REPEATS) -> list[Run]:
    """Replay a recording through each solver in turn, and again through ours and the peers that are near the best."""
    solves = len(recording.loads)
    replays: dict[str, list[Replay]] = {label: [] for label in solvers}
    spent = 0.0
    for repeat in range(repeats):
        for label, options in solvers.items():
            others = [done[0] for peer, done in replays.items() if done and peer not in (label, FAST)]
            best = min((done.total(solves) for done in others if done.converged), default=math.inf)
            if repeat > 0:
                first = replays[label][0]
                if not first.converged or (label != FAST and first.total(solves) > FAR_BEHIND * best):
                    continue
            done = replay(recording, options, limit=best)
            replays[label].append(done)
            spent += done.total(len(done.times))
        if is_enough(repeat + 1, spent):
            break
    return [_summarise(label, solvers[label], done, solves) for label, done in replays.items()]


def record_warm(scheme: str, state: str, family: str, degree: int, mesh: Any, solves: int) -> Recording:
    """Return the recording of a loop on a mesh, once every solver's forms have been compiled on a small one."""
    make_scheme = time_loops.SCHEMES[scheme]
    small = record(make_scheme(meshes.small_like(mesh), family, degree), "rough", 1)
    for options in solvers_for(small).values():
        replay(small, options, prefix=_PRIVATE_PREFIX)
    return record(make_scheme(mesh, family, degree), state, solves)


def record_case(
    scheme: str, state: str, family: str, dim: int, degree: int, dofs: int, solves: int = SOLVES
) -> Recording:
    """Return the recording of a case, on a perturbed unit square or cube."""
    resolution = mass.resolution
    if scheme == "mixed":
        resolution = mixed_poisson.resolution
    n = resolution(family, degree, dim, dofs)
    return record_warm(scheme, state, family, degree, meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION), solves)


def loops_case(**case: Any) -> Record:
    """Return the content of a result file. The arguments are those of `record_case`."""
    # Each replay collects garbage before it measures memory. Searching Firedrake's modules would take most of the time.
    gc.freeze()
    recording = record_case(**case)
    runs = compare(recording, solvers_for(recording))
    return {
        "dofs": recording.system.space.dim(),
        "solves": len(recording.loads),
        "runs": [dataclasses.asdict(run) for run in runs],
    }
