"""Time what a user calls: `solver.solve()` with a constant Jacobian, the first time and again."""

import dataclasses
import functools
import itertools
import statistics
from collections.abc import Callable, Collection
from typing import Any

import firedrake as fd
from petsc4py import PETSc
from pyop2 import op2

from . import memory
from .problems import meshes
from .problems.system import System
from .repeats import REPEATS, interleaved, is_enough, sample, timed
from .results import Record
from .runs import Options, Run, calibrate, iterating
from .timing import inside


def forget_sparsities(space: Any) -> None:
    """Drop the sparsity patterns that PyOP2 caches on the mesh, so that every solver pays for its own."""
    for field in space:
        cache = field.dof_dset.set._cache
        for key, value in list(cache.items()):
            if isinstance(value, op2.Sparsity):
                del cache[key]


class Caller:
    """One solver of a comparison, timed through Firedrake's variational solver. All methods are collective.

    Parameters
    ----------
    make_system
        Returns a new copy of the system.
    options
        The solver's parameters.

    Attributes
    ----------
    options
        The solver's parameters, with any tolerance that `calibrate` has found.
    peak
        The memory since the last `first` began.
    first_seconds
        The time of each call of `first`.
    peak_mb
        The greatest rise in memory that `measure_peak` has seen.
    """

    def __init__(self, make_system: Callable[[], System], options: Options) -> None:
        self._make_system = make_system
        self.options = dict(options)
        self._solver: Any = None
        self.first_seconds: list[float] = []
        self.peak_mb = 0.0

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP of the solver that `first` has made."""
        return self._solver.snes.ksp

    def first(self) -> None:
        """Make a new solver, and time the way from the forms to its first solution."""
        self.destroy()
        self._system = self._make_system()
        self._load_numbers = itertools.count(1)
        self._comm = self._system.space.comm

        self.solution = fd.Function(self._system.space)
        self.solution.assign(1)  # so that its pages are not counted in the solver's memory
        self.solution.zero()
        forget_sparsities(self._system.space)

        self.peak = memory.Peak(self._comm)
        self._solver, seconds = timed(self._comm, self._create_and_solve)
        self.first_seconds.append(seconds)
        self.measure_peak()

    def _create_and_solve(self) -> Any:
        problem = self._system.problem(self.solution)
        solver = fd.LinearVariationalSolver(problem, solver_parameters=self.options, options_prefix="")
        solver.solve()
        return solver

    def again(self) -> float:
        """Return the seconds of `solver.solve()` for a new load."""
        self._system.set_load(next(self._load_numbers))
        self.solution.zero()
        _, seconds = timed(self._comm, self._solver.solve)
        return seconds

    def iteration(self) -> float:
        """Return the seconds of KSPSolve alone for a new load."""
        self._system.set_load(next(self._load_numbers))
        with inside(self._solver) as ksp:
            b = ksp.getRhs()
            x = ksp.getSolution()
            x.zeroEntries()
            self._solver.snes.computeFunction(x, b)
            _, seconds = timed(self._comm, lambda: ksp.solve(b, x))
        return seconds

    def calibrate(self, target: float) -> None:
        """Tune the tolerance to give this true residual, both now and in the solvers that `first` makes later."""
        calibrate(self.ksp, target, self.again)
        inner = iterating(self.ksp)
        prefix = inner.getOptionsPrefix() or ""
        self.options[f"{prefix}ksp_rtol"] = inner.rtol

    def measure_peak(self) -> float:
        """Update and return `peak_mb`, with the memory that has been used since the last `first` began."""
        self.peak_mb = max(self.peak_mb, self.peak.megabytes())
        return self.peak_mb

    def destroy(self) -> None:
        """Free the solver, if there is one."""
        if self._solver is not None:
            self._solver.snes.destroy()
        self._solver = None


def _time_first_calls(callers: dict[str, Caller], solvers: dict[str, Options], built_once: Collection[str]) -> None:
    for label, caller in callers.items():
        caller.first()
        caller.calibrate(solvers[label]["ksp_rtol"])

    rebuilt = [caller for label, caller in callers.items() if label not in built_once]
    for done in range(1, REPEATS):
        if is_enough(done, sum(sum(caller.first_seconds) for caller in rebuilt)):
            break
        for caller in rebuilt:
            caller.first()


def _time_in_turn(callers: dict[str, Caller], method: Callable[[Caller], float]) -> dict[str, list[float]]:
    timers = {label: functools.partial(method, caller) for label, caller in callers.items()}
    return interleaved({label: functools.partial(sample, timer) for label, timer in timers.items()})


def compare_calls(
    make_system: Callable[[Any], System],
    mesh: Any,
    solvers: dict[str, Options],
    *,
    built_once: Collection[str] = (),
    alone: bool = True,
    again: bool = True,
) -> Record:
    """Time the whole calls of several solvers, and return the content of a result file. Collective.

    Parameters
    ----------
    make_system
        Returns the system on a mesh.
    mesh
        The mesh to measure on.
    solvers
        The parameters of each solver, by label.
    built_once
        The solvers whose set-up is too slow to repeat.
    alone
        Whether to time KSPSolve by itself as well.
    again
        Whether to time repeated calls, besides first ones.
    """
    small = meshes.small_like(mesh)
    for options in solvers.values():
        Caller(functools.partial(make_system, small), options).first()  # compiles the forms

    callers = {label: Caller(functools.partial(make_system, mesh), options) for label, options in solvers.items()}
    _time_first_calls(callers, solvers, built_once)
    if again:
        repeated = _time_in_turn(callers, Caller.again)
    if alone:
        ksp_alone = _time_in_turn(callers, Caller.iteration)

    runs = []
    for label, caller in callers.items():
        run = Run.of(label, solvers[label], caller.ksp, solvers[label]["ksp_rtol"])
        run.extra["peak_mb"] = caller.peak_mb
        run.samples["first"] = caller.first_seconds
        if alone:
            run.samples["iteration"] = ksp_alone[label]
        if again:
            run.samples["repeated"] = repeated[label]
            run.solve_seconds = statistics.median(repeated[label])
            run.setup_seconds = max(statistics.median(caller.first_seconds) - run.solve_seconds, 0)
        runs.append(dataclasses.asdict(run))
        caller.destroy()
    return {"dofs": make_system(mesh).space.dim(), "runs": runs}
