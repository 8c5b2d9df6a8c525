"""The total time from the forms to the last of many solves, beside the stock solvers. Collective on the world."""

import dataclasses
import functools
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..calls import Caller
from ..problems import gmsh, hard, mass, meshes, mixed_poisson
from ..problems.system import System
from ..results import Record
from ..timing import Run
from .ratios import COUNTS, FAST

COMM = MPI.COMM_WORLD
REPEATS = 3
#: A run that has taken this long since its first solve is carried on from its last solves. Ours may still change step.
PEER_SECONDS, OUR_SECONDS, LAST_SOLVES = 0.7, 5.0, 5
#: A peer that is this many times behind another at every count is not run again.
HOPELESS = 1.5
#: A peer is held to so many times our tolerance. Under anisotropy, rounding keeps HybridizationPC from reaching ours.
PEER_SLACK = 100
_PERTURBED = {dim: functools.partial(meshes.unit_mesh, dim, perturb=meshes.PERTURBATION) for dim in (2, 3)}
#: By name: the mesh of n cells to a side, and the system on that if it is not the usual one.
SHAPES: dict[str, tuple[Callable[[int], Any], Callable[[Any, str, int], System] | None]] = {
    "square": (_PERTURBED[2], None),
    "cube": (_PERTURBED[3], None),
    "wall": (functools.partial(hard.wall_mesh, 3), None),
    "oblique": (_PERTURBED[2], hard.oblique_flow),
    "layers": (hard.layer_mesh, hard.wave_step),
    "rock": (hard.reservoir_mesh, hard.rough_flow),
}


def _mass_solvers(dim: int) -> dict[str, dict[str, Any]]:
    solvers = {label: mass.SOLVERS[label] for label in (FAST, "ICC")} | mass.usable_factors(dim, COMM)
    return {label: options | mass.TOLERANCES for label, options in solvers.items()}


def _mixed_solvers(degree: int, dim: int) -> dict[str, dict[str, Any]]:
    known = mixed_poisson.solvers(degree, dim)
    hybridized = {
        label: mixed_poisson.FIREDRAKE_HYBRIDIZATION | {"hybridization": options}
        for label, options in mass.usable_factors(dim, COMM).items()
    }
    direct = hybridized | mixed_poisson.WHOLE_FACTORS
    peers = {label: options | mixed_poisson.TOLERANCES for label, options in direct.items()}
    return {FAST: known["bras_hybridization"], "GAMG": known["hybridization"]} | peers


def solve_times(caller: Caller, patience: float) -> list[float]:
    """The seconds of each solve with a new solver, until those after the first have used up the `patience`."""
    caller.first()
    times = [caller.firsts[-1]]
    while len(times) < COUNTS[-1] and (len(times) <= LAST_SOLVES or sum(times) < times[0] + patience):
        times.append(caller.again())
    return times


def pace(times: Sequence[float]) -> float:
    """The seconds of one of the last solves."""
    return statistics.median(times[-max(LAST_SOLVES, len(times) // 4) :])


def _total(times: Sequence[float], count: int) -> float:
    """The seconds to the end of so many solves, with a shorter run carried on at its pace."""
    return sum(times[:count]) + pace(times) * max(count - len(times), 0)


def total_samples(repeats: Sequence[Sequence[float]]) -> dict[str, list[float]]:
    """A run's samples for each of the COUNTS, from the times of the solves in each repeat."""
    return {f"total {count}": [_total(times, count) for times in repeats] for count in COUNTS}


def compare_totals(make_system: Callable[[Any], System], mesh: Any, small: Any, solvers: dict[str, Any]) -> Record:
    """The content of a result file. On the `small` mesh, forms compile to the same kernels.

    A peer that fails there, such as CHOLMOD on a matrix that is not positive, is left out.
    """
    callers = {}
    for label, options in solvers.items():
        try:
            Caller(functools.partial(make_system, small), options).first()
            callers[label] = Caller(functools.partial(make_system, mesh), options)
        except fd.ConvergenceError:
            if label == FAST:
                raise
    samples: dict[str, list[list[float]]] = {label: [] for label in callers}
    runs = {}
    for repeat in range(REPEATS):
        for label, caller in callers.items():
            others = [found[0] for peer, found in samples.items() if repeat and peer not in (label, FAST)]
            behind = others and all(
                _total(samples[label][0], count) > HOPELESS * min(_total(times, count) for times in others)
                for count in COUNTS
            )
            if behind and label != FAST:
                continue
            if not repeat and solvers[label].get("pc_type") in ("python", "bras_hybridization"):
                caller.first()
                caller.calibrate(solvers[label]["ksp_rtol"])
            done = solve_times(caller, OUR_SECONDS if label == FAST else PEER_SECONDS)
            samples[label].append(done)
            target = solvers[label]["ksp_rtol"] * (1 if label == FAST else PEER_SLACK)
            runs[label] = run = Run.of(label, solvers[label], caller.ksp, target)
            run.samples = total_samples(samples[label])
            run.extra = {"peak_mb": caller.measure_peak(), "solves_done": len(done)}
            caller.destroy()
    return {"dofs": make_system(mesh).space.dim(), "runs": [dataclasses.asdict(run) for run in runs.values()]}


def totals_case(system: str, family: str, degree: int, shape: str = "", n: int = 0, mesh: Path | None = None) -> Record:
    """`system` is "mass" or "mixed". It is on a generated shape with n cells to a side, or on a mesh file."""
    make_mesh, special = SHAPES.get(shape, (None, None))
    domain = gmsh.read_mesh(mesh) if mesh else SHAPES[shape][0](n)
    small, dim = make_mesh(4) if make_mesh else meshes.small_like(domain), domain.topological_dimension
    usual = functools.partial(mass.projection, held=mesh is None) if system == "mass" else mixed_poisson.mixed_system
    solvers = _mass_solvers(dim) if system == "mass" else _mixed_solvers(degree, dim)
    return compare_totals(lambda on: (special or usual)(on, family, degree), domain, small, solvers)
