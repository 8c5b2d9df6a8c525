"""The total time from the forms to the last of many solves, beside the stock solvers. Collective on the world."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from .. import many_solves
from ..calls import Caller
from ..problems import gmsh, hard, mass, meshes, mixed_poisson
from ..problems.system import System
from ..results import Record
from ..runs import Options, Run, has_factorised, iterating
from .ratios import COUNTS, FAST

COMM = MPI.COMM_WORLD
#: A peer is held to so many times our tolerance. Under anisotropy, rounding keeps HybridizationPC from reaching ours.
PEER_SLACK = 100
#: Forms are compiled on a mesh with this many cells to a side.
SMALL_N = 4
#: For each shape, what makes its mesh of n cells to a side.
MESHES: dict[str, Callable[[int], Any]] = {
    "square": functools.partial(meshes.unit_mesh, 2, perturb=meshes.PERTURBATION),
    "cube": functools.partial(meshes.unit_mesh, 3, perturb=meshes.PERTURBATION),
    "wall": functools.partial(hard.wall_mesh, 3),
    "oblique": functools.partial(meshes.unit_mesh, 2, perturb=meshes.PERTURBATION),
    "layers": hard.layer_mesh,
    "rock": hard.reservoir_mesh,
}
#: The shapes whose mixed system is not mixed Poisson.
_MIXED_SYSTEMS = {"oblique": hard.oblique_flow, "layers": hard.wave_step, "rock": hard.rough_flow}


def _mass_solvers(dim: int) -> dict[str, Options]:
    solvers = {label: mass.SOLVERS[label] for label in (FAST, "ICC")} | mass.usable_factors(dim, COMM)
    return {label: options | mass.TOLERANCES for label, options in solvers.items()}


def _mixed_solvers(degree: int, dim: int) -> dict[str, Options]:
    """Return ours, HybridizationPC with GAMG or with each factor of the traces, and factors of the whole system."""
    known = mixed_poisson.solvers(degree, dim)
    solvers = {FAST: known["bras_hybridization"], "GAMG": known["hybridization"]}
    for label, options in mass.usable_factors(dim, COMM).items():
        solvers[label] = mixed_poisson.FIREDRAKE_HYBRIDIZATION | {"hybridization": options} | mixed_poisson.TOLERANCES
    for label, options in mixed_poisson.WHOLE_FACTORS.items():
        solvers[label] = options | mixed_poisson.TOLERANCES
    return solvers


def _working_solvers(make_system: Callable[[], System], solvers: dict[str, Options]) -> dict[str, Options]:
    """Solve a small system with each solver, which compiles its forms, and leave out the peers that fail."""
    working = {}
    for label, options in solvers.items():
        try:
            Caller(make_system, options).first()
        except fd.ConvergenceError:
            if label == FAST:
                raise
        else:
            working[label] = options
    return working


class CalibratedSolver:
    """A variational solver in a comparison of many solves. An inner tolerance is tuned to the true residual."""

    def __init__(self, label: str, options: Options, make_system: Callable[[], System]) -> None:
        self._label = label
        self._options = options
        self.caller = Caller(make_system, options)

    def first(self, limit: float) -> float:
        """Return the seconds from the forms to the first solution of a new solver."""
        is_new = not self.caller.first_seconds
        # A mesh keeps the maps that its first solvers make, so their first call is not timed.
        if is_new and (self._label == FAST or self._options["pc_type"] == "python"):
            self.caller.first()
            if iterating(self.caller.ksp) != self.caller.ksp:
                self.caller.calibrate(self._options["ksp_rtol"])
        self.caller.first()
        return self.caller.first_seconds[-1]

    def again(self) -> float:
        """Return the seconds of a solve for a new load."""
        return self.caller.again()

    def has_converged(self) -> bool:
        """Return whether the last solve has converged."""
        return self.caller.ksp.is_converged

    def finish(self) -> Run:
        """Return the outcome of the last solve, with the peak memory, and free the solver."""
        target = self._options["ksp_rtol"]
        if self._label != FAST:
            target *= PEER_SLACK
        peak = self.caller.measure_peak()
        run = Run.of(self._label, self._options, self.caller.ksp, target)
        run.extra["peak_mb"] = peak
        if self._label == FAST:
            run.extra["factorised"] = has_factorised(self.caller.ksp)
        self.caller.destroy()
        return run


def compare_totals(
    make_system: Callable[[Any], System],
    mesh: Any,
    small: Any,
    solvers: dict[str, Options],
    counts: Sequence[int] = COUNTS,
) -> Record:
    """Time runs of many solves with each solver in turn, and return the content of a result file.

    Forms are compiled on the `small` mesh. A peer that fails there, such as CHOLMOD on a matrix that is not positive,
    is left out.
    """
    solvers = _working_solvers(functools.partial(make_system, small), solvers)
    on_mesh = functools.partial(make_system, mesh)
    runs = many_solves.compare({label: CalibratedSolver(label, solvers[label], on_mesh) for label in solvers}, counts)
    return {"dofs": on_mesh().space.dim(), "runs": [dataclasses.asdict(run) for run in runs]}


def totals_case(system: str, family: str, degree: int, shape: str = "", n: int = 0, mesh: Path | None = None) -> Record:
    """Measure the totals of a "mass" or a "mixed" system, on a shape with n cells to a side or on a mesh file."""
    if mesh is None:
        domain = MESHES[shape](n)
        small = MESHES[shape](SMALL_N)
    else:
        domain = gmsh.read_mesh(mesh)
        small = meshes.small_like(domain)

    make_system: Callable[[Any, str, int], System]
    if system == "mass":
        make_system = functools.partial(mass.projection, dirichlet=mesh is None)
        solvers = _mass_solvers(domain.topological_dimension)
    else:
        make_system = _MIXED_SYSTEMS.get(shape, mixed_poisson.mixed_system)
        solvers = _mixed_solvers(degree, domain.topological_dimension)
    return compare_totals(lambda on: make_system(on, family, degree), domain, small, solvers)
