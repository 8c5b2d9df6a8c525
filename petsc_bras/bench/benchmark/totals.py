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
from ..timing import Options, Run
from .ratios import COUNTS, FAST

COMM = MPI.COMM_WORLD
REPEATS = 3
#: A run stops this long after its first solve, and its total is extrapolated from at least LAST_SOLVES. Ours has
#: longer, as it may still switch method.
PEER_SECONDS = 0.7
OUR_SECONDS = 5.0
LAST_SOLVES = 5
#: A peer that is this many times slower than another at every count is not run again.
FAR_BEHIND = 1.5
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


def solve_times(caller: Caller, seconds: float) -> list[float]:
    """Return the time of each solve with a new solver, until those after the first have taken so many seconds."""
    caller.first()
    times = [caller.first_seconds[-1]]
    while len(times) < COUNTS[-1]:
        times.append(caller.again())
        if len(times) > LAST_SOLVES and sum(times[1:]) >= seconds:
            break
    return times


def recent_time(times: Sequence[float]) -> float:
    """Return the median time of the last solves."""
    count = max(LAST_SOLVES, len(times) // 4)
    return statistics.median(times[-count:])


def _total(times: Sequence[float], count: int) -> float:
    """Return the seconds to the end of so many solves. A shorter run is extrapolated."""
    remaining = max(count - len(times), 0)
    return sum(times[:count]) + remaining * recent_time(times)


def total_samples(repeats: Sequence[Sequence[float]]) -> dict[str, list[float]]:
    """Return a run's samples for each of the COUNTS, from the times of the solves in each repeat."""
    return {f"total {count}": [_total(times, count) for times in repeats] for count in COUNTS}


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


def _is_far_behind(label: str, times: dict[str, list[list[float]]]) -> bool:
    """Return whether a peer's first repeat was much slower than some other peer's, at every count."""
    others = [repeats[0] for peer, repeats in times.items() if peer not in (label, FAST)]
    if label == FAST or not others:
        return False
    for count in COUNTS:
        best = min(_total(other, count) for other in others)
        if _total(times[label][0], count) <= FAR_BEHIND * best:
            return False
    return True


def _run_once(label: str, options: Options, caller: Caller) -> tuple[Run, list[float]]:
    """Return the outcome of one repeat with a new solver, and the time of each of its solves."""
    if label == FAST:
        times = solve_times(caller, OUR_SECONDS)
        target = options["ksp_rtol"]
    else:
        times = solve_times(caller, PEER_SECONDS)
        target = options["ksp_rtol"] * PEER_SLACK
    run = Run.of(label, options, caller.ksp, target)
    run.extra = {"peak_mb": caller.measure_peak(), "solves_done": len(times)}
    caller.destroy()
    return run, times


def compare_totals(make_system: Callable[[Any], System], mesh: Any, small: Any, solvers: dict[str, Options]) -> Record:
    """Time runs of many solves with each solver in turn, and return the content of a result file.

    Forms are compiled on the `small` mesh. A peer that fails there, such as CHOLMOD on a matrix that is not positive,
    is left out.
    """
    solvers = _working_solvers(functools.partial(make_system, small), solvers)
    callers = {label: Caller(functools.partial(make_system, mesh), options) for label, options in solvers.items()}
    times: dict[str, list[list[float]]] = {label: [] for label in solvers}
    runs = {}
    for repeat in range(REPEATS):
        for label, options in solvers.items():
            caller = callers[label]
            if repeat > 0 and _is_far_behind(label, times):
                continue
            if repeat == 0 and options.get("pc_type") in ("python", "bras_hybridization"):
                caller.first()
                caller.calibrate(options["ksp_rtol"])
            runs[label], latest = _run_once(label, options, caller)
            times[label].append(latest)

    for label, run in runs.items():
        run.samples = total_samples(times[label])
    return {"dofs": make_system(mesh).space.dim(), "runs": [dataclasses.asdict(run) for run in runs.values()]}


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
