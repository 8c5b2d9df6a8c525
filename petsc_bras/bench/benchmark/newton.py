"""Time steps by Newton's method: static condensation beside MUMPS, with and without a lag. Collective on the world."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import firedrake as fd
from mpi4py import MPI

from .. import many_solves, memory
from ..calls import forget_sparsities
from ..campaign import Case, of_suite, runs_of
from ..problems import condensable, meshes
from ..problems.condensable import NonlinearStep
from ..repeats import median_of, timed
from ..results import Record
from ..runs import FAST, Options, Run
from ..tables import section
from .condensation import OURS, RTOL, WHOLE_FACTORS
from .ratios import case_name, fastest, ranges, speed_up

COMM = MPI.COMM_WORLD
#: These take about 30 linear solves.
TIME_STEPS = 10
#: The lagged peers factorise once in so many Newton steps, and use that factor in GMRES.
LAGS = (6, 30)
_NEWTON: Options = {"snes_rtol": RTOL, "snes_stol": 0, "snes_linesearch_type": "basic", "ksp_rtol": RTOL}
_MUMPS = WHOLE_FACTORS["MUMPS (AMF)"]
_LAGGED = _MUMPS | {"ksp_type": "fgmres", "snes_lag_preconditioner_persists": True}
_LAGGED_PEERS = {f"MUMPS, lag {lag}": _LAGGED | {"snes_lag_preconditioner": lag} for lag in LAGS}
#: For each equation, its space and its step.
_EQUATIONS = {
    "Cahn-Hilliard": (condensable.phase_space, condensable.cahn_hilliard),
    "Burgers": (condensable.velocity_space, condensable.burgers),
}
#: (equation, degree, DOFs)
_CASES = (("Cahn-Hilliard", 1, 25_000), ("Burgers", 2, 25_000))


class _Loop:
    """A nonlinear solver in a comparison. Its first and only call runs the whole loop, assembly included."""

    def __init__(self, label: str, options: Options, make_step: Callable[[], NonlinearStep]) -> None:
        self._label = label
        self._options = options
        self._make_step = make_step

    def _run(self, step: NonlinearStep) -> None:
        problem = fd.NonlinearVariationalProblem(step.residual, step.state)
        self._solver = fd.NonlinearVariationalSolver(problem, solver_parameters=self._options, options_prefix="")
        self._counts = {"linear_solves": 0.0, "linear_iterations": 0.0}
        for _ in range(TIME_STEPS):
            step.previous.assign(step.state)
            self._solver.solve()
            self._counts["linear_solves"] += self._solver.snes.getIterationNumber()
            self._counts["linear_iterations"] += self._solver.snes.getLinearSolveIterations()

    def first(self, limit: float) -> float:
        self._step = self._make_step()
        forget_sparsities(self._step.state.function_space())
        self._peak = memory.Peak(COMM)
        _, seconds = timed(COMM, lambda: self._run(self._step))
        return seconds

    def again(self) -> float:
        raise NotImplementedError

    def has_converged(self) -> bool:
        return self._solver.snes.is_converged

    def finish(self) -> Run:
        snes = self._solver.snes
        with self._step.state.dat.vec_ro as state:
            extra = self._counts | {"peak_mb": self._peak.megabytes(), "final_norm": state.norm()}
        run = Run(self._label, snes.getIterationNumber(), options=self._options, extra=extra)
        run.converged = snes.is_converged
        snes.destroy()
        return run


def newton_case(system: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time the loop of one equation with each solver, and return the content of a result file."""
    make_space, make_step = _EQUATIONS[system]
    n = meshes.resolution(lambda mesh: make_space(mesh, degree).dim(), dim, dofs)
    mesh = meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION)
    solvers = {FAST: OURS, "MUMPS": _MUMPS} | _LAGGED_PEERS

    def loops(on: Any) -> dict[str, _Loop]:
        step = functools.partial(make_step, on, degree)
        return {label: _Loop(label, options | _NEWTON, step) for label, options in solvers.items()}

    small = loops(meshes.unit_mesh(dim, 4))
    for label in (FAST, "MUMPS"):  # compiles the forms
        small[label].first(0)
        small[label].finish()
    runs = many_solves.compare(loops(mesh), (1,))
    return {"dofs": make_space(mesh, degree).dim(), "runs": [vars(run) for run in runs]}


def cases() -> Iterator[Case]:
    """Yield the cases of the suite "newton"."""
    for system, degree, dofs in _CASES:
        arguments = {"system": system, "family": "Lagrange", "dim": 2, "degree": degree, "dofs": dofs}
        yield Case("newton", newton_case, arguments)


def _row(record: Record) -> Record:
    runs = runs_of(record)
    ours = runs[FAST]["extra"]
    lagged = [label for label in runs if label not in (FAST, "MUMPS")]
    row = {"case": f"{record['problem']['system']}, {case_name(record['problem'])}", "DOFs": record["dofs"]}
    row["linear solves"] = ours["linear_solves"]
    row["ours (s)"] = median_of(runs[FAST], "total 1")
    row["over MUMPS"] = speed_up(record, ["MUMPS"], FAST, "total 1")
    row["over the best lag"] = speed_up(record, lagged, FAST, "total 1")
    best = fastest(record, lagged, "total 1")
    if best is not None:
        row["best lag"] = best["solver"]
    row["peak (MB)"] = ours["peak_mb"]
    row["MUMPS's (MB)"] = runs["MUMPS"]["extra"]["peak_mb"]
    row["difference"] = abs(ours["final_norm"] / runs["MUMPS"]["extra"]["final_norm"] - 1)
    return row


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield the suite's table, and its summary."""
    rows = [_row(record) for record in of_suite(records, "newton")]
    note = f"{TIME_STEPS} whole time steps, with their assembly. The difference is that of the last states' norms."
    yield section("Newton loops", rows, note)
    summary = ranges({"Newton loops": rows}, ["over MUMPS", "over the best lag"])
    yield section("Newton loops: geometric mean and range", summary)
