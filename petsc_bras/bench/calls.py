"""Time what a user calls: `solver.solve()` with a constant Jacobian, the first time and again."""

import dataclasses
import functools
import itertools
import statistics
from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
from pyop2 import op2

from . import memory
from .problems import meshes
from .problems.system import System
from .repeats import REPEATS, interleaved, is_enough, sample, timed
from .results import Record
from .timing import Run, calibrate, inside, iterating


def forget_sparsities(space: Any) -> None:
    """PyOP2 keeps them with the mesh, where only the first solver would pay for them."""
    for field in space:
        cache = field.dof_dset.set._cache
        for key in [key for key, value in cache.items() if isinstance(value, op2.Sparsity)]:
            del cache[key]


class Caller:
    """One solver of a comparison. Collective."""

    def __init__(self, make_system: Callable[[], System], options: dict[str, Any]) -> None:
        self._make_system, self._options, self._solver = make_system, dict(options), None
        self.firsts: list[float] = []
        self.peak_mb = 0.0

    def first(self) -> None:
        """From the forms to a solution, with a new solver."""
        self.destroy()
        system = self._make_system()
        self._system = system
        self._loads = itertools.count(1)
        self._comm, self.solution = system.space.comm, fd.Function(system.space).assign(1).zero()
        forget_sparsities(system.space)
        self._peak = memory.Peak(self._comm)

        def solve() -> Any:
            problem = fd.LinearVariationalProblem(
                system.form, system.rhs, self.solution, system.bcs, constant_jacobian=True
            )
            solver = fd.LinearVariationalSolver(problem, solver_parameters=self._options)
            solver.solve()
            return solver

        self._solver, seconds = timed(self._comm, solve)
        self.firsts.append(seconds)
        self.measure_peak()

    def measure_peak(self) -> float:
        """Take in all since the last `first` began."""
        self.peak_mb = max(self.peak_mb, self._peak.megabytes())
        return self.peak_mb

    @property
    def ksp(self) -> Any:
        assert self._solver is not None
        return self._solver.snes.ksp

    def calibrate(self, target: float) -> None:
        """The tolerance that it finds also serves the solvers that `first` makes later."""
        calibrate(self.ksp, target, self.again)
        inner = iterating(self.ksp)
        self._options[inner.getOptionsPrefix().removeprefix(self.ksp.getOptionsPrefix()) + "ksp_rtol"] = inner.rtol

    def again(self) -> float:
        assert self._solver is not None
        self._system.set_load(next(self._loads))
        self.solution.zero()
        return timed(self._comm, self._solver.solve)[1]

    def iteration(self) -> float:
        assert self._solver is not None
        self._system.set_load(next(self._loads))
        with inside(self._solver) as ksp:
            b, x = ksp.getRhs(), ksp.getSolution()
            x.zeroEntries()
            self._solver.snes.computeFunction(x, b)
            return timed(self._comm, lambda: ksp.solve(b, x))[1]

    def destroy(self) -> None:
        if self._solver is not None:
            self._solver.snes.destroy()
        self._solver = None


def compare_calls(
    make_system: Callable[[Any], System],
    mesh: Any,
    solvers: dict[str, dict[str, Any]],
    *,
    built_once: Collection[str] = (),
    alone: bool = True,
    again: bool = True,
) -> Record:
    """The content of a result file. Solvers whose set-up is too slow to be a rival's are `built_once`.

    With `alone`, KSPSolve is timed by itself as well. Without `again`, only first calls are timed.
    """
    small = meshes.small_like(mesh)
    for options in solvers.values():  # fills the compiler's caches
        Caller(functools.partial(make_system, small), options).first()
    callers = {label: Caller(functools.partial(make_system, mesh), options) for label, options in solvers.items()}
    for repeat in range(REPEATS):
        for label, caller in callers.items():
            if not repeat or label not in built_once:
                caller.first()
            if not repeat:
                caller.calibrate(solvers[label]["ksp_rtol"])
        if is_enough(repeat + 1, sum(sum(c.firsts) for label, c in callers.items() if label not in built_once)):
            break
    repeated = interleaved({label: functools.partial(sample, c.again) for label, c in callers.items() if again})
    inner = interleaved({label: functools.partial(sample, c.iteration) for label, c in callers.items() if alone})
    runs = []
    for label, caller in callers.items():
        run = Run.of(label, solvers[label], caller.ksp, solvers[label]["ksp_rtol"])
        run.samples = {"first": caller.firsts} | ({"iteration": inner[label]} if alone else {})
        if again:
            run.samples["repeated"], run.solve_seconds = repeated[label], statistics.median(repeated[label])
            run.setup_seconds = max(statistics.median(caller.firsts) - run.solve_seconds, 0)
        run.extra = {"peak_mb": caller.peak_mb}
        runs.append(dataclasses.asdict(run))
        caller.destroy()
    return {"dofs": make_system(mesh).space.dim(), "runs": runs}
