"""Measurements of the two block systems. Each returns the content of a result file, and is collective on the world."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path

from .calls import compare_calls
from .problems import biharmonic, gmsh, meshes, mixed_poisson
from .results import Record
from .timing import Bench, compare_warm, warm_up

#: The paper gives each solver the PyAMG threshold, of these, with which it converges sooner.
PAPER_THRESHOLDS = (0.15, 0.25)


def mixed_poisson_case(degree: int, dim: int, dofs: int, solvers: Sequence[str], as_in_paper: bool = False) -> Record:
    """On a perturbed mesh, or as in the paper: on a uniform one, with PyAMG and multiplicity weights."""
    n = meshes.resolution(lambda mesh: mixed_poisson.mixed_space(mesh, "BDM", degree).dim(), dim, dofs)
    mesh = meshes.unit_mesh(dim, n, perturb=0 if as_in_paper else meshes.PERTURBATION)
    options = {label: mixed_poisson.solvers(degree, dim)[label] for label in solvers}
    make_system = functools.partial(mixed_poisson.mixed_system, family="BDM", degree=degree)
    if not as_in_paper:
        return compare_warm(make_system, mesh, options)
    weights, threshold = {"fieldsplit_0_pc_bras_weights": "multiplicity"}, "fieldsplit_1_schur_pc_pyamg_threshold"
    tries = {
        f"{label} {value}": mixed_poisson.with_pyamg(settings) | weights | {threshold: value}
        for label, settings in options.items()
        for value in PAPER_THRESHOLDS
    }
    record = compare_warm(make_system, mesh, tries)
    ranked = sorted(record["runs"], key=lambda run: (not run["converged"], run["iterations"]))
    best = (next(run for run in ranked if run["solver"].split()[0] == label) | {"solver": label} for label in options)
    return record | {"runs": [*best]}


def mixed_calls_case(
    family: str, degree: int, dim: int = 2, dofs: int = 0, solvers: Sequence[str] = (), mesh: Path | None = None
) -> Record:
    """Whole calls of mixed Poisson solvers that make no factor, on a perturbed unit mesh or a file."""
    if mesh is None:
        n = meshes.resolution(lambda on: mixed_poisson.mixed_space(on, family, degree).dim(), dim, dofs)
    domain = gmsh.read_mesh(mesh) if mesh else meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION)
    options = {label: mixed_poisson.solvers(degree, domain.topological_dimension)[label] for label in solvers}
    if "bras_hybridization" in options:
        options["bras_hybridization"] |= {"pc_bras_factor": "never"}
    make_system = functools.partial(mixed_poisson.mixed_system, family=family, degree=degree)
    return compare_calls(make_system, domain, options, alone=False)


def biharmonic_calls_case(degree: int, dofs: int, theta: int, solvers: Sequence[str]) -> Record:
    """First calls on a perturbed mesh. `dofs` is for each field. The paper's solver takes minutes, and runs once."""
    n = meshes.resolution(lambda mesh: biharmonic.field_space(mesh, degree).dim(), 2, dofs, quadrilateral=True)
    mesh = meshes.unit_mesh(2, n, quadrilateral=True, perturb=meshes.PERTURBATION)
    make_system = functools.partial(biharmonic.biharmonic_system, degree=degree, theta=theta)
    options = {label: biharmonic.named(label) for label in solvers}
    return compare_calls(make_system, mesh, options, built_once=("bras",), alone=False, again=False)


def biharmonic_case(
    degree: int, dofs: int, solvers: Sequence[str], max_levels: int = 5, as_in_paper: bool = False
) -> Record:
    """`dofs` is for each field.

    On a perturbed mesh, or as in the paper: on a uniform one, with multiplicity weights.
    """
    n = meshes.resolution(lambda mesh: biharmonic.field_space(mesh, degree).dim(), 2, dofs, quadrilateral=True)
    mesh = meshes.unit_mesh(2, n, quadrilateral=True, perturb=0 if as_in_paper else meshes.PERTURBATION)
    weights = {"fieldsplit_0_pc_bras_weights": "multiplicity"} if as_in_paper else {}
    options = {
        label: biharmonic.MUMPS if label == "mumps" else biharmonic.solver(label, max_levels=max_levels) | weights
        for label in solvers
    }
    warm_up(biharmonic.biharmonic_system(meshes.small_like(mesh), degree), options)
    bench = Bench(biharmonic.biharmonic_system(mesh, degree))
    for settings in options.values():  # memory counts from the assembled system
        bench.matrix(settings["mat_type"])
    runs = bench.race(options, inspect=biharmonic.count_cycles, memory=True)
    return {"dofs": bench.system.space[0].dim(), "runs": [dataclasses.asdict(run) for run in runs]}
