"""Time solvers on one system: set-up and solve apart, at equal true residuals."""

import collections
import contextlib
import functools
import math
import statistics
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import firedrake as fd
from firedrake import dmhooks
from firedrake.solving_utils import KSPReasons
from petsc4py import PETSc

from ..native import plugin
from .memory import Peak
from .problems import meshes
from .problems.system import System
from .repeats import GIVEN_UP, interleaved, sample, timed
from .results import Record

#: A solver's parameters, as Firedrake takes them.
Options = dict[str, Any]
#: Gives further columns, from the solver and the number of solves that it has done.
Inspect = Callable[[PETSc.KSP, int], dict[str, float]]
#: A solver that stops by another norm has its tolerance tuned, until its true residual is from this fraction of the
#: target to all of it. After TIGHTER_TRIES a smaller residual will do.
CALIBRATION_FLOOR = 0.3
CALIBRATION_TRIES = 6
TIGHTER_TRIES = 2
#: A true residual this many times the target is a failure, whatever the solver says.
RESIDUAL_SLACK = 10
#: A slow peer is stopped after this many times the best peer's time, as estimated from TRIAL_ITERATIONS.
GIVE_UP_FACTOR = 1.3
TRIAL_ITERATIONS = 8


@dataclass
class Run:
    """One solver's row of a result file. `setup_seconds` includes `assembly_seconds`."""

    solver: str
    iterations: int
    assembly_seconds: float
    setup_seconds: float
    solve_seconds: float
    true_residual: float
    converged: bool
    reason: str
    options: Options
    extra: dict[str, float] = field(default_factory=dict)
    #: Interleaved repeats, in seconds: of KSPSolve ("iteration"), and of "first" and "repeated" whole calls.
    samples: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, label: str, options: Options, ksp: PETSc.KSP, target: float) -> "Run":
        """Return the outcome of the last solve, without any times. `target` is the true residual that was wanted."""
        run = cls(
            solver=label,
            iterations=iterating(ksp).its,
            assembly_seconds=math.nan,
            setup_seconds=math.nan,
            solve_seconds=math.nan,
            true_residual=true_residual(ksp),
            converged=ksp.is_converged,
            reason=reason_of(ksp),
            options=options,
        )
        if run.converged and not run.true_residual <= RESIDUAL_SLACK * target:
            run.converged = False
            run.reason = "TRUE_RESIDUAL_TOO_LARGE"
        return run


@contextlib.contextmanager
def inside(solver: Any) -> Iterator[PETSc.KSP]:
    """Yield the KSP of a variational solver, with the options and hooks of a solve, so that it can be timed alone."""
    with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
        yield solver.snes.ksp


def reason_of(ksp: PETSc.KSP) -> str:
    """Return the name of the last solve's `KSPConvergedReason`."""
    return KSPReasons.get(ksp.reason, str(ksp.reason))


def relative_residual(matrix: PETSc.Mat, x: PETSc.Vec, b: PETSc.Vec) -> float:
    """Return |A x - b| / |b|. Collective."""
    residual = b.duplicate()
    matrix.mult(x, residual)
    residual.axpy(-1, b)
    ratio = residual.norm() / b.norm()
    residual.destroy()
    return ratio


def true_residual(ksp: PETSc.KSP) -> float:
    """Return the residual of the last solve, relative to its right-hand side. Collective."""
    matrix, _ = ksp.getOperators()
    return relative_residual(matrix, ksp.getSolution(), ksp.getRhs())


def iterating(ksp: PETSc.KSP) -> PETSc.KSP:
    """Return the solver whose tolerance decides the residual: under a hybridisation alone, that of the traces."""
    if ksp.getType() == "preonly" and ksp.pc.getType() in ("python", "bras_hybridization"):
        return getattr(ksp.pc.getPythonContext(), "trace_ksp", ksp)
    return ksp


def calibrate(ksp: PETSc.KSP, target: float, solve: Callable[[], object]) -> None:
    """Tune the tolerance of a solver that stops by another norm, until its true residual meets `target`. Collective.

    The solver must have solved already, and `solve` makes it do so again.
    """
    inner = iterating(ksp)
    stops_by_true_residual = inner == ksp and ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
    if inner.its <= 1 or stops_by_true_residual:
        return

    previous_iterations = None
    for attempt in range(CALIBRATION_TRIES):
        ratio = true_residual(ksp) / target
        if not inner.is_converged or not ratio > 0:
            return
        if ratio <= 1 and (ratio >= CALIBRATION_FLOOR or attempt >= TIGHTER_TRIES):
            return

        margin = 0.9
        if ratio > 1 and inner.its == previous_iterations:  # its last step went far below the tolerance in its own norm
            margin = 0.5
        previous_iterations = inner.its
        inner.setTolerances(rtol=min(margin * inner.rtol / ratio, 0.5))
        solve()


def _without_switching(options: Options) -> Options:
    """Return the options with our solvers kept to their first method, as no column would show a later set-up."""
    if options.get("ksp_type") == "bras":
        return {"ksp_bras_pairs": "never", "pc_bras_factor": "never"} | options
    if options.get("pc_type") == "bras_hybridization":
        return {"pc_bras_factor": "never"} | options
    return options


def _set_up(ksp: PETSc.KSP) -> None:
    ksp.setUp()
    ksp.setUpOnBlocks()


class Bench:
    """Runs solvers on a system, assembling it once for each matrix type. All methods are collective.

    Parameters
    ----------
    system
        What to solve. Its load changes at every solve.
    prefix
        The solvers' prefix. With none, options on the command line take precedence over a solver's own.
    """

    def __init__(self, system: System, prefix: str = "") -> None:
        self.system = system
        self.comm = system.space.comm
        self.solution = fd.Function(system.space)
        self._prefix = prefix
        self._matrices: dict[str, tuple[Any, float]] = {}
        #: The number of solves that each KSP has done, by its id.
        self._solves: collections.Counter[int] = collections.Counter()

    def matrix(self, mat_type: str) -> tuple[Any, float]:
        """Return the assembled matrix, and the seconds that its assembly took."""
        if mat_type not in self._matrices:
            assemble = functools.partial(fd.assemble, self.system.form, bcs=self.system.bcs, mat_type=mat_type)
            self._matrices[mat_type] = timed(self.comm, assemble)
        return self._matrices[mat_type]

    @contextlib.contextmanager
    def solver(self, options: Options) -> Iterator[PETSc.KSP]:
        """Yield the KSP of a new variational solver, and destroy it afterwards."""
        solver = self._create(options)
        with inside(solver) as ksp:
            yield ksp
        solver.snes.destroy()

    def solve(self, ksp: PETSc.KSP) -> float:
        """Solve for a new load, and return the seconds that it took. Every solver gets the same sequence of loads."""
        self.system.set_load(self._solves[ksp.id])
        self._solves[ksp.id] += 1
        with self.system.rhs.dat.vec_ro as b, self.solution.dat.vec_wo as x:
            _, seconds = timed(self.comm, lambda: ksp.solve(b, x))
        return seconds

    def run(self, label: str, options: Options, *, once: bool = False) -> Run:
        """Return what `compare` does, for one solver."""
        return self.compare({label: options}, once=once)[0]

    def compare(
        self,
        solvers: dict[str, Options],
        *,
        once: bool = False,
        inspect: Inspect | None = None,
        stoppable: Collection[str] = (),
        memory: bool = False,
    ) -> list[Run]:
        """Set each solver up, and then time their solves in turn.

        Parameters
        ----------
        solvers
            The parameters of each solver, by label.
        once
            Whether each solves a single time, with its tolerance as given.
        inspect
            Gives further columns, after a solver's first solves.
        stoppable
            The solvers to stop if they are far behind an earlier solver other than the first.
        memory
            Whether to measure each solver's peak memory.

        Returns
        -------
        list of Run
            In the order of the solvers.
        """
        runs: dict[str, Run] = {}
        to_repeat = {}
        for label, options in solvers.items():
            limit = None
            if label in stoppable:
                peers = list(runs.values())[1:]
                limit = min((peer.solve_seconds for peer in peers if peer.converged), default=None)

            if memory:
                peak = Peak(self.comm)
            solver = self._create(options)
            run = self._first_solves(solver, label, options, once=once, limit=limit)
            if memory:
                run.extra["peak_mb"] = peak.megabytes()
            if inspect is not None:
                with inside(solver) as ksp:
                    run.extra |= inspect(ksp, self._solves[ksp.id])

            runs[label] = run
            if once or not run.converged:
                solver.snes.destroy()
            else:
                to_repeat[label] = solver

        timers = {label: functools.partial(self._sample, solver) for label, solver in to_repeat.items()}
        for label, times in interleaved(dict(timers)).items():
            runs[label].samples["iteration"] = times
            runs[label].solve_seconds = statistics.median(times)
            to_repeat[label].snes.destroy()
        return list(runs.values())

    def _matrix_for(self, options: Options) -> tuple[Any, float]:
        return self.matrix(PETSc.Options(self._prefix).getString("mat_type", options.get("mat_type", "aij")))

    def _create(self, options: Options) -> Any:
        """Return a new variational solver, whose KSP has the shared matrix."""
        matrix, _ = self._matrix_for(options)
        # The solver's own matrix is never used, so it need not take up memory.
        parameters = _without_switching(options) | {"mat_type": "matfree"}
        problem = self.system.problem(self.solution)
        solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters, options_prefix=self._prefix)

        ksp = solver.snes.ksp
        ksp.setOperators(matrix.petscmat)
        if ksp.pc.getType() == "eisenstat" and matrix.petscmat.getType() == "mpiaij":
            plugin.allow_eisenstat(matrix.petscmat)
        return solver

    def _limit_iterations(self, ksp: PETSc.KSP, limit: float) -> None:
        """Lower the iteration limit to what can be done in well over `limit` seconds."""
        given = ksp.max_it
        ksp.setTolerances(max_it=TRIAL_ITERATIONS)
        trial_seconds = self.solve(ksp)
        affordable = math.ceil(GIVE_UP_FACTOR * TRIAL_ITERATIONS * limit / trial_seconds)
        ksp.setTolerances(max_it=min(given, TRIAL_ITERATIONS + affordable))

    def _first_solves(self, solver: Any, label: str, options: Options, *, once: bool, limit: float | None) -> Run:
        """Set up, solve and calibrate. With `limit`, stop a solver that will clearly need more seconds than that."""
        with inside(solver) as ksp:
            _, setup_seconds = timed(self.comm, lambda: _set_up(ksp))
            target = PETSc.Options(self._prefix).getReal("ksp_rtol", ksp.rtol)  # preonly does not read it
            if limit is not None:
                self._limit_iterations(ksp, limit)
            solve_seconds = self.solve(ksp)

            if once:
                target = math.inf  # the tolerance is not calibrated, so any true residual is accepted
            elif ksp.is_converged:
                if ksp.pc.getType() == "python":  # HybridizationPC finishes its set-up in the first solve
                    second_seconds = self.solve(ksp)
                    setup_seconds += max(solve_seconds - second_seconds, 0)
                    solve_seconds = second_seconds
                calibrate(ksp, target, lambda: self.solve(ksp))

            run = Run.of(label, options, ksp, target)
            if limit is not None and ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                run.reason = GIVEN_UP

        _, run.assembly_seconds = self._matrix_for(options)
        run.setup_seconds = run.assembly_seconds + setup_seconds
        run.solve_seconds = solve_seconds
        return run

    def _sample(self, solver: Any) -> float:
        with inside(solver) as ksp:
            return sample(lambda: self.solve(ksp))


def warm_up(system: System, solvers: dict[str, Options]) -> None:
    """Compile the solvers' forms by solving a small system. Options on the command line do not apply. Collective."""
    bench = Bench(system, prefix="petsc_bras_warm_up_")
    for label, options in solvers.items():
        bench.run(label, options | {"ksp_max_it": 1}, once=True)


def compare_warm(make_system: Callable[[Any], System], mesh: Any, solvers: dict[str, Options]) -> Record:
    """Compile the forms, compare the solvers on a mesh, and return the content of a result file. Collective."""
    warm_up(make_system(meshes.small_like(mesh)), solvers)
    bench = Bench(make_system(mesh))
    runs = bench.compare(solvers)
    return {"dofs": bench.system.space.dim(), "runs": [asdict(run) for run in runs]}
