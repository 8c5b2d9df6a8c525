"""Time solvers on one system: set-up and solve apart, at equal true residuals."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import firedrake as fd
from firedrake import dmhooks
from firedrake.solving_utils import KSPReasons
from mpi4py import MPI
from petsc4py import PETSc

from ..native import plugin
from ..problems import meshes
from ..problems.system import System

Result = TypeVar("Result")
#: Gives further columns, from the solver and the number of solves that it has done.
Inspect = Callable[[PETSc.KSP, int], dict[str, float]]
#: A solve is repeated, and the best time kept, until it has run this often or for this long.
MOST_REPEATS, ENOUGH_SECONDS = 5, 1.5
#: A solver whose own norm is not the true residual's has its tolerance tuned into this part of the target.
CALIBRATION_WINDOW, CALIBRATION_TRIES = (0.3, 1.0), 6
#: A true residual this many times the target is a failure, whatever the solver says.
RESIDUAL_SLACK = 10
#: A peer is abandoned, with this reason, after this many times the best peer's time.
GIVEN_UP, GIVE_UP_FACTOR = "SLOWER_THAN_ANOTHER_PEER", 1.3


def timed(comm: MPI.Intracomm, action: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the seconds that the slowest rank took."""
    comm.barrier()
    start = time.perf_counter()
    result = action()
    return result, comm.allreduce(time.perf_counter() - start, op=MPI.MAX)


def best_time(comm: MPI.Intracomm, action: Callable[[], object], times: tuple[float, ...] = ()) -> float:
    """The least of repeated timings, counting the `times` already taken."""
    while len(times) < MOST_REPEATS and sum(times) < ENOUGH_SECONDS:
        times += (timed(comm, action)[1],)
    return min(times)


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


class Bench:
    """Runs solvers on a system, assembling it once for each matrix type. Collective throughout.

    With the empty `prefix`, options on the command line take precedence over a solver's own.
    """

    def __init__(self, system: System, prefix: str = "") -> None:
        self.system, self.comm, self._prefix = system, system.space.comm, prefix
        self.solution = fd.Function(system.space)
        self._matrices: dict[str, tuple[Any, float]] = {}
        self._solves = 0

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

    @contextlib.contextmanager
    def solver(self, options: dict[str, Any]) -> Iterator[PETSc.KSP]:
        """The KSP of a variational solver, surrounded as it is during a solve, so that it can be timed alone."""
        system, (matrix, _) = self.system, self.matrix(self._mat_type(options))
        problem = fd.LinearVariationalProblem(system.form, system.rhs, self.solution, bcs=system.bcs)
        # The solver's own matrix is never used, so it need not take up room.
        solver = fd.LinearVariationalSolver(
            problem, solver_parameters=options | {"mat_type": "matfree"}, options_prefix=self._prefix
        )
        with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
            solver.snes.ksp.setOperators(matrix.petscmat)
            if solver.snes.ksp.pc.getType() == "eisenstat" and matrix.petscmat.getType() == "mpiaij":
                plugin.call("PetscBrasAllowEisenstat", matrix.petscmat)
            yield solver.snes.ksp
        solver.snes.destroy()

    def solve(self, ksp: PETSc.KSP) -> None:
        with self.system.rhs.dat.vec_ro as b, self.solution.dat.vec_wo as x:
            ksp.solve(b, x)
        self._solves += 1

    def true_residual(self, ksp: PETSc.KSP) -> float:
        with self.system.rhs.dat.vec_ro as b, self.solution.dat.vec_ro as x:
            residual = b.duplicate()
            ksp.getOperators()[0].mult(x, residual)
            residual.axpy(-1, b)
            return residual.norm() / b.norm()

    def _timed_solve(self, ksp: PETSc.KSP) -> float:
        return timed(self.comm, lambda: self.solve(ksp))[1]

    def _calibrate(self, ksp: PETSc.KSP, target: float, seconds: float) -> float:
        """Tune the tolerance until the true residual just meets it. Returns the time of the solve that did."""
        (low, high), inner = CALIBRATION_WINDOW, _iterating(ksp)
        for attempt in range(CALIBRATION_TRIES):
            ratio = self.true_residual(ksp) / target
            if not (inner.is_converged and ratio > 0) or (ratio <= high and (ratio >= low or attempt >= 2)):
                break
            inner.setTolerances(rtol=min(0.9 * inner.rtol / ratio, 0.5))
            seconds = self._timed_solve(ksp)
        return seconds

    def _cap(self, ksp: PETSc.KSP, limit: float) -> None:
        """Lower the iteration limit to what can be done in well over `limit` seconds."""
        most, trial = ksp.max_it, 8
        ksp.setTolerances(max_it=trial)
        ksp.setTolerances(max_it=min(most, trial + math.ceil(GIVE_UP_FACTOR * trial * limit / self._timed_solve(ksp))))

    def run(
        self,
        label: str,
        options: dict[str, Any],
        *,
        once: bool = False,
        limit: float | None = None,
        inspect: Inspect | None = None,
    ) -> Run:
        """With `once`, solve a single time with the tolerance as given. With `limit`, give up on a solver that will
        clearly need more seconds than that. `inspect` is called after the last solve."""
        assembly = self.matrix(self._mat_type(options))[1]  # here, as the solver's options will hide the type
        with self.solver(options) as ksp:
            _, setup = timed(self.comm, lambda: (ksp.setUp(), ksp.setUpOnBlocks()))
            target = PETSc.Options(self._prefix).getReal("ksp_rtol", ksp.rtol)  # preonly does not read it
            self._solves, inner = 0, _iterating(ksp)
            if limit is not None:
                self._cap(ksp, limit)
            seconds = self._timed_solve(ksp)
            if not once and ksp.is_converged:
                if inner is not ksp:  # HybridizationPC finishes its set-up in the first solve
                    first, seconds = seconds, self._timed_solve(ksp)
                    setup += max(first - seconds, 0)
                if inner.its > 1 and inner.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED:
                    seconds = self._calibrate(ksp, target, seconds)
                seconds = best_time(self.comm, lambda: self.solve(ksp), (seconds,))
            residual = self.true_residual(ksp)
            converged, reason = ksp.is_converged, KSPReasons.get(ksp.reason, str(ksp.reason))
            if limit is not None and ksp.reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                reason = GIVEN_UP
            if converged and not residual <= (math.inf if once else RESIDUAL_SLACK * target):
                converged, reason = False, "TRUE_RESIDUAL_TOO_LARGE"
            iterations, extra = inner.its, inspect(ksp, self._solves) if inspect else {}
            return Run(
                label, iterations, assembly, assembly + setup, seconds, residual, converged, reason, options, extra
            )


def _iterating(ksp: PETSc.KSP) -> PETSc.KSP:
    """The solver whose tolerance decides the residual: under HybridizationPC alone, that of the traces."""
    hybrid = ksp.getType() == "preonly" and ksp.pc.getType() == "python"
    return getattr(ksp.pc.getPythonContext(), "trace_ksp", ksp) if hybrid else ksp


def warm_up(system: System, solvers: dict[str, dict[str, Any]]) -> None:
    """Fill the compiler's caches by solving a small system of the same form, out of the command line's reach."""
    bench = Bench(system, prefix="petsc_bras_warm_up_")
    for label, options in solvers.items():
        bench.run(label, options | {"ksp_max_it": 1}, once=True)


def compare_warm(make_system: Callable[[Any], System], mesh: Any, solvers: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The content of a result file, from running each solver once the caches are warm."""
    warm_up(make_system(meshes.small_like(mesh)), solvers)
    bench = Bench(make_system(mesh))
    return {"dofs": bench.system.space.dim(), "runs": [asdict(bench.run(*item)) for item in solvers.items()]}
