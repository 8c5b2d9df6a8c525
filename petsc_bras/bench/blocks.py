"""Measurements of the two block systems. Each returns the content of a result file, and is collective on the world."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .calls import compare_calls
from .problems import biharmonic, gmsh, meshes, mixed_poisson
from .problems.system import System
from .results import Record
from .runs import Options
from .timing import Bench, compare_warm, warm_up

#: The paper gives each solver the PyAMG threshold, of these, with which it converges sooner.
PAPER_THRESHOLDS = (0.15, 0.25)
_PAPER_WEIGHTS = {"fieldsplit_0_pc_bras_weights": "multiplicity"}


def _compare_as_in_paper(make_system: Callable[[Any], System], mesh: Any, solvers: dict[str, Options]) -> Record:
    """Run each solver with PyAMG at each of the paper's thresholds, and keep its run with the fewest iterations."""
    variants = {}
    for label, options in solvers.items():
        for value in PAPER_THRESHOLDS:
            threshold = {"fieldsplit_1_schur_pc_pyamg_threshold": value}
            variants[f"{label} {value}"] = mixed_poisson.with_pyamg(options) | _PAPER_WEIGHTS | threshold
    record = compare_warm(make_system, mesh, variants)

    best_runs = []
    for label in solvers:
        runs = [run for run in record["runs"] if run["solver"].split()[0] == label]
        best = min(runs, key=lambda run: (not run["converged"], run["iterations"]))
        best_runs.append(best | {"solver": label})
    return record | {"runs": best_runs}


def mixed_poisson_case(degree: int, dim: int, dofs: int, solvers: Sequence[str], as_in_paper: bool = False) -> Record:
    """Time KSPSolve on mixed Poisson with BDM fluxes.

    The mesh is perturbed. With `as_in_paper` it is uniform, and the solvers use PyAMG and multiplicity weights.
    """
    n = mixed_poisson.resolution("BDM", degree, dim, dofs)
    options = {label: mixed_poisson.solvers(degree, dim)[label] for label in solvers}
    make_system = functools.partial(mixed_poisson.mixed_system, family="BDM", degree=degree)
    if as_in_paper:
        return _compare_as_in_paper(make_system, meshes.unit_mesh(dim, n), options)
    return compare_warm(make_system, meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION), options)


def mixed_calls_case(
    family: str, degree: int, dim: int = 2, dofs: int = 0, solvers: Sequence[str] = (), mesh: Path | None = None
) -> Record:
    """Time whole calls of mixed Poisson solvers that make no factor, on a perturbed unit mesh or a file."""
    if mesh is None:
        n = mixed_poisson.resolution(family, degree, dim, dofs)
        domain = meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION)
    else:
        domain = gmsh.read_mesh(mesh)

    options = {label: mixed_poisson.solvers(degree, domain.topological_dimension)[label] for label in solvers}
    if "bras_hybridization" in options:
        options["bras_hybridization"] |= {"pc_bras_factor": "never"}
    make_system = functools.partial(mixed_poisson.mixed_system, family=family, degree=degree)
    return compare_calls(make_system, domain, options, alone=False)


def _biharmonic_mesh(degree: int, dofs: int, perturb: float) -> Any:
    n = meshes.resolution(lambda mesh: biharmonic.field_space(mesh, degree).dim(), 2, dofs, quadrilateral=True)
    return meshes.unit_mesh(2, n, quadrilateral=True, perturb=perturb)


def biharmonic_calls_case(degree: int, dofs: int, theta: int, solvers: Sequence[str]) -> Record:
    """Time first calls on the biharmonic system, on a perturbed mesh with `dofs` DOFs in each field.

    The paper's solver takes minutes, and runs once.
    """
    mesh = _biharmonic_mesh(degree, dofs, meshes.PERTURBATION)
    make_system = functools.partial(biharmonic.biharmonic_system, degree=degree, theta=theta)
    options = {label: biharmonic.named(label) for label in solvers}
    return compare_calls(make_system, mesh, options, built_once=("bras",), alone=False, again=False)


def biharmonic_case(
    degree: int, dofs: int, solvers: Sequence[str], max_levels: int = 5, as_in_paper: bool = False
) -> Record:
    """Time KSPSolve on the biharmonic system, with `dofs` DOFs in each field.

    The mesh is perturbed. With `as_in_paper` it is uniform, and the solvers use multiplicity weights.
    """
    perturb = meshes.PERTURBATION
    if as_in_paper:
        perturb = 0
    mesh = _biharmonic_mesh(degree, dofs, perturb)

    options = {}
    for label in solvers:
        options[label] = biharmonic.named(label, max_levels=max_levels)
        if as_in_paper and label != "mumps":
            options[label] |= _PAPER_WEIGHTS
    warm_up(biharmonic.biharmonic_system(meshes.small_like(mesh), degree), options)

    bench = Bench(biharmonic.biharmonic_system(mesh, degree))
    for parameters in options.values():
        bench.matrix(parameters["mat_type"])  # so that no solver's memory includes the matrix
    runs = bench.compare(options, inspect=biharmonic.count_cycles, memory=True)
    return {"dofs": bench.system.space[0].dim(), "runs": [dataclasses.asdict(run) for run in runs]}
