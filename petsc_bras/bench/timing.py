"""Time solvers on one system: set-up and solve apart, at equal true residuals."""

import collections
import contextlib
import functools
import math
import statistics
from collections.abc import Callable, Collection, Iterator
from dataclasses import asdict
from typing import Any

import firedrake as fd
from firedrake import dmhooks
from petsc4py import PETSc

from ..native import plugin
from .memory import Peak
from .problems import meshes
from .problems.system import System
from .repeats import GIVEN_UP, interleaved, sample, timed
from .results import Record
from .runs import Options, Run, calibrate, limit_iterations, set_up

#: Gives further columns, from the solver and the number of solves that it has done.
Inspect = Callable[[PETSc.KSP, int], dict[str, float]]


@contextlib.contextmanager
def inside(solver: Any) -> Iterator[PETSc.KSP]:
    """Yield the KSP of a variational solver, with the options and hooks of a solve, so that it can be timed alone."""
    with solver.inserted_options(), dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx):
        yield solver.snes.ksp


def _without_switching(options: Options) -> Options:
    """Return the options with our solvers kept to their first method, as no column would show a later set-up."""
    if options.get("ksp_type") == "bras":
        return {"ksp_bras_pairs": "never", "pc_bras_factor": "never"} | options
    if options.get("pc_type") == "bras_hybridization":
        return {"pc_bras_factor": "never"} | options
    return options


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

    def _first_solves(self, solver: Any, label: str, options: Options, *, once: bool, limit: float | None) -> Run:
        """Set up, solve and calibrate. With `limit`, stop a solver that will clearly need more seconds than that."""
        with inside(solver) as ksp:
            _, setup_seconds = timed(self.comm, lambda: set_up(ksp))
            target = PETSc.Options(self._prefix).getReal("ksp_rtol", ksp.rtol)  # preonly does not read it
            if limit is not None:
                limit_iterations(ksp, limit, lambda: self.solve(ksp))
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
