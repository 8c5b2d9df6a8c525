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

#: Gives further columns, from the solver and the number of solves that it has done.
Inspect = Callable[[PETSc.KSP, int], dict[str, float]]
#: A solver whose own norm is not the true residual's has its tolerance tuned into this part of the target.
CALIBRATION_WINDOW, CALIBRATION_TRIES = (0.3, 1.0), 6
#: A true residual this many times the target is a failure, whatever the solver says.
RESIDUAL_SLACK = 10
#: A peer is abandoned after this many times the best peer's time.
GIVE_UP_FACTOR = 1.3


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
    options: dict[str, Any]
    extra: dict[str, float] = field(default_factory=dict)
    #: Interleaved repeats, in seconds: of KSPSolve ("iteration"), and of "first" and "repeated" whole calls.
    samples: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, label: str, options: dict[str, Any], ksp: PETSc.KSP, target: float) -> "Run":
        """The outcome of the last solve, without any times."""
        residual, converged, reason = true_residual(ksp), ksp.is_converged, KSPReasons.get(ksp.reason, str(ksp.reason))
        if converged and not residual <= RESIDUAL_SLACK * target:
            converged, reason = False, "TRUE_RESIDUAL_TOO_LARGE"
        return cls(label, iterating(ksp).its, math.nan, math.nan, math.nan, residual, converged, reason, options)


@contextlib.contextmanager
def inside(solver: Any) -> Iterator[PETSc.KSP]:
    """The KSP of a variational solver, surrounded as it is during a solve, so that it can be timed alone."""
    with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
        yield solver.snes.ksp


def true_residual(ksp: PETSc.KSP) -> float:
    """That of the last solve, relative to its right-hand side."""
    b = ksp.getRhs()
    ksp.getOperators()[0].mult(ksp.getSolution(), residual := b.duplicate())
    residual.axpy(-1, b)
    ratio = residual.norm() / b.norm()
    residual.destroy()
    return ratio


def iterating(ksp: PETSc.KSP) -> PETSc.KSP:
    """The solver whose tolerance decides the residual: under a hybridisation alone, that of the traces."""
    hybrid = ksp.getType() == "preonly" and ksp.pc.getType() in ("python", "bras_hybridization")
    return getattr(ksp.pc.getPythonContext(), "trace_ksp", ksp) if hybrid else ksp


def calibrate(ksp: PETSc.KSP, target: float, solve: Callable[[], object]) -> None:
    """After a solve: if the solver's norm is another, tune its tolerance until the true residual meets `target`."""
    (low, high), inner = CALIBRATION_WINDOW, iterating(ksp)
    if inner.its <= 1 or (inner == ksp and ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED):
        return
    before = None
    for attempt in range(CALIBRATION_TRIES):
        ratio = true_residual(ksp) / target
        if not (inner.is_converged and ratio > 0) or (ratio <= high and (ratio >= low or attempt >= 2)):
            break
        stuck, before = ratio > high and inner.its == before, inner.its  # its last step overshot in its own norm
        inner.setTolerances(rtol=min((0.5 if stuck else 0.9) * inner.rtol / ratio, 0.5))
        solve()


class Bench:
    """Runs solvers on a system, assembling it once for each matrix type. Collective throughout.

    With the empty `prefix`, options on the command line take precedence over a solver's own.
    """

    def __init__(self, system: System, prefix: str = "") -> None:
        self.system, self.comm, self._prefix = system, system.space.comm, prefix
        self.solution = fd.Function(system.space)
        self._matrices: dict[str, tuple[Any, float]] = {}
        #: The number of solves that each KSP has done, by its id.
        self._solves: collections.Counter[int] = collections.Counter()

    def matrix(self, mat_type: str) -> tuple[Any, float]:
        """The assembled matrix, and the seconds that it took."""
        if mat_type not in self._matrices:
            system = self.system
            self._matrices[mat_type] = timed(
                self.comm, lambda: fd.assemble(system.form, bcs=system.bcs, mat_type=mat_type)
            )
        return self._matrices[mat_type]

    def _mat_type(self, options: dict[str, Any]) -> str:
        return PETSc.Options(self._prefix).getString("mat_type", options.get("mat_type", "aij"))

    def _create(self, options: dict[str, Any]) -> Any:
        system, (matrix, _) = self.system, self.matrix(self._mat_type(options))
        problem = fd.LinearVariationalProblem(
            system.form, system.rhs, self.solution, system.bcs, constant_jacobian=True
        )
        # Repeats would earn a later step of the ladder, whose price no column would show.
        if options.get("ksp_type") == "bras" or options.get("pc_type") == "bras_hybridization":
            options = {"pc_bras_factor": "never"} | options
        if options.get("ksp_type") == "bras":
            options = {"ksp_bras_pairs": "never"} | options
        # The solver's own matrix is never used, so it need not take up room.
        solver = fd.LinearVariationalSolver(
            problem, solver_parameters=options | {"mat_type": "matfree"}, options_prefix=self._prefix
        )
        solver.snes.ksp.setOperators(matrix.petscmat)
        if solver.snes.ksp.pc.getType() == "eisenstat" and matrix.petscmat.getType() == "mpiaij":
            plugin.allow_eisenstat(matrix.petscmat)
        return solver

    @contextlib.contextmanager
    def solver(self, options: dict[str, Any]) -> Iterator[PETSc.KSP]:
        """The KSP of a new variational solver."""
        with inside(solver := self._create(options)) as ksp:
            yield ksp
        solver.snes.destroy()

    def solve(self, ksp: PETSc.KSP) -> float:
        """Solve for a new load, and return the seconds that it took. Every solver gets the same sequence of loads."""
        self.system.set_load(self._solves[ksp.id])
        self._solves[ksp.id] += 1
        with self.system.rhs.dat.vec_ro as b, self.solution.dat.vec_wo as x:
            return timed(self.comm, lambda: ksp.solve(b, x))[1]

    def _cap(self, ksp: PETSc.KSP, limit: float) -> None:
        """Lower the iteration limit to what can be done in well over `limit` seconds."""
        most, trial = ksp.max_it, 8
        ksp.setTolerances(max_it=trial)
        ksp.setTolerances(max_it=min(most, trial + math.ceil(GIVE_UP_FACTOR * trial * limit / self.solve(ksp))))

    def _first(
        self, solver: Any, label: str, options: dict[str, Any], *, once: bool, limit: float | None, assembly: float
    ) -> Run:
        """Set up and solve. With `limit`, give up on a solver that will clearly need more seconds than that."""
        with inside(solver) as ksp:
            _, setup = timed(self.comm, lambda: (ksp.setUp(), ksp.setUpOnBlocks()))
            target = PETSc.Options(self._prefix).getReal("ksp_rtol", ksp.rtol)  # preonly does not read it
            if limit is not None:
                self._cap(ksp, limit)
            seconds = self.solve(ksp)
            if not once and ksp.is_converged:
                if ksp.pc.getType() == "python":  # HybridizationPC finishes its set-up in the first solve
                    first, seconds = seconds, self.solve(ksp)
                    setup += max(first - seconds, 0)
                calibrate(ksp, target, lambda: self.solve(ksp))
            run = Run.of(label, options, ksp, math.inf if once else target)
            if limit is not None and ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                run.reason = GIVEN_UP
        run.assembly_seconds, run.setup_seconds, run.solve_seconds = assembly, assembly + setup, seconds
        return run

    def _sample(self, solver: Any) -> float:
        with inside(solver) as ksp:
            return sample(lambda: self.solve(ksp))

    def race(
        self,
        solvers: dict[str, dict[str, Any]],
        *,
        once: bool = False,
        inspect: Inspect | None = None,
        hopeless: Collection[str] = (),
        memory: bool = False,
    ) -> list[Run]:
        """Set each solver up, and then time their solves in turn.

        With `once`, each solves a single time with the tolerance as given. `inspect` is called after its first solves.
        The `hopeless` ones are abandoned if they are far behind an earlier solver other than the first.
        """
        runs: dict[str, Run] = {}
        alive = {}
        for label, options in solvers.items():
            peak = Peak(self.comm) if memory else None
            assembly, solver = self.matrix(self._mat_type(options))[1], self._create(options)
            times = [run.solve_seconds for run in [*runs.values()][1:] if run.converged and label in hopeless]
            run = runs[label] = self._first(
                solver, label, options, once=once, limit=min(times, default=None), assembly=assembly
            )
            run.extra = {"peak_mb": peak.megabytes()} if peak else {}
            with inside(solver) as ksp:
                run.extra |= inspect(ksp, self._solves[ksp.id]) if inspect else {}
            if once or not run.converged:
                solver.snes.destroy()
            else:
                alive[label] = solver
        for label, times in interleaved({k: functools.partial(self._sample, s) for k, s in alive.items()}).items():
            runs[label].samples, runs[label].solve_seconds = {"iteration": times}, statistics.median(times)
            alive[label].snes.destroy()
        return [*runs.values()]

    def run(self, label: str, options: dict[str, Any], *, once: bool = False) -> Run:
        return self.race({label: options}, once=once)[0]


def warm_up(system: System, solvers: dict[str, dict[str, Any]]) -> None:
    """Fill the compiler's caches by solving a small system of the same form, out of the command line's reach."""
    bench = Bench(system, prefix="petsc_bras_warm_up_")
    for label, options in solvers.items():
        bench.run(label, options | {"ksp_max_it": 1}, once=True)


def compare_warm(make_system: Callable[[Any], System], mesh: Any, solvers: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The content of a result file, from running each solver once the caches are warm."""
    warm_up(make_system(meshes.small_like(mesh)), solvers)
    bench = Bench(make_system(mesh))
    return {"dofs": bench.system.space.dim(), "runs": [asdict(run) for run in bench.race(solvers)]}
