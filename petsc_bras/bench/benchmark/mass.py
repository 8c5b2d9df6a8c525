"""Measurements of mass solves. Each returns the content of a result file, and is collective on the world."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..calls import compare_calls
from ..problems import gmsh, mass, meshes
from ..problems.system import System
from ..repeats import best_time, timed
from ..results import Record
from ..runs import Options
from ..timing import Bench, warm_up
from .ratios import FAST

COMM = MPI.COMM_WORLD
#: Far larger than any cache.
STREAM_BYTES = 400_000_000


def stream_bandwidth() -> float:
    """Return the GB/s at which all ranks together read memory, in BLAS's dot product."""
    values = np.ones(STREAM_BYTES // 8 // COMM.size)
    return STREAM_BYTES / 1e9 / best_time(COMM, lambda: values @ values)


def kernel_bandwidth(ksp: PETSc.KSP) -> dict[str, float]:
    """Return as a column the GB/s at which M is applied, or no column unless its element matrices are packed.

    The bytes are those of the matrices, their indices, x once and y twice.
    """
    cells = ksp.getPythonContext().solver.cells
    parts = cells.mass.inside + cells.mass.border
    if not COMM.allreduce(all(part.name == "packed" for part in parts), op=MPI.LAND):
        return {}
    x = np.ones(cells.size + 1, PETSc.ScalarType)
    y = x.copy()
    moved = COMM.allreduce(sum(part.nbytes for part in parts) + 3 * x.nbytes)
    return {"kernel_gbs": moved / 1e9 / best_time(COMM, lambda: cells.mass.add(x, y))}


def _refresh_seconds(ksp: PETSc.KSP, weight: Any) -> float:
    """Return the seconds of a set-up after the form's constant weight has changed. The weight ends as 1."""
    matrix, _ = ksp.getOperators()
    for value in (2.0, 1.0):
        weight.assign(value)
        matrix.assemble()
        _, seconds = timed(COMM, ksp.setUp)
    return seconds


@functools.lru_cache(maxsize=1)
def _unit_mesh(dim: int, n: int) -> Any:
    """Return a perturbed mesh. It is cached, as at low degree it takes longer to make than to measure on."""
    return meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION)


def mass_case(
    family: str,
    degree: int,
    solvers: Sequence[str],
    dim: int = 2,
    dofs: int = 0,
    mesh: Path | None = None,
    variable: bool = False,
) -> Record:
    """Time KSPSolve for our solver and then for `solvers`, on a perturbed unit mesh or a file.

    With `variable`, the mass matrix has a weight that varies inside cells. Refreshes are timed on one rank only.
    """
    if mesh is None:
        n = mass.resolution(family, degree, dim, dofs)
        domain = _unit_mesh(dim, n)
    else:
        domain = gmsh.read_mesh(mesh)
    weight = fd.Constant(1.0)

    def make_system(on: Any) -> System:
        if variable:
            return mass.mass_system(on, family, degree, weight * mass.smooth_weight(on))
        return mass.mass_system(on, family, degree, weight)

    def inspect(ksp: PETSc.KSP, solves: int) -> dict[str, float]:
        if ksp.getType() != "bras":
            return {}
        extra = kernel_bandwidth(ksp)
        if COMM.size == 1:
            extra["refresh_seconds"] = _refresh_seconds(ksp, weight)
        return extra

    options = {label: mass.SOLVERS[label] | mass.TOLERANCES for label in (FAST, *solvers)}
    warm_up(make_system(meshes.small_like(domain)), options)
    bench = Bench(make_system(domain))
    bench.solution.assign(1)  # so that its pages are not counted in the first solver's memory

    # Mostly only the fastest peer matters, but the paper's ratio on one rank needs Jacobi's time.
    needs_jacobi = "BRAS assembled" in options or (COMM.size == 1 and "BRAS with CG" in options)
    stoppable = ["SSOR"]
    if not needs_jacobi:
        stoppable.append("Jacobi")
    runs = bench.compare(options, inspect=inspect, stoppable=stoppable, memory=True)

    content = {
        "dofs": bench.system.space.dim(),
        "stream_gbs": stream_bandwidth(),
        "runs": [dataclasses.asdict(run) for run in runs],
    }
    if solvers and COMM.size == 1:
        matrix, _ = bench.matrix("aij")
        _, content["reassembly_seconds"] = timed(COMM, lambda: fd.assemble(bench.system.form, tensor=matrix))
    return content


def loop_case(family: str, degree: int, dim: int, dofs: int, solvers: Sequence[str]) -> Record:
    """Time whole calls, as in a time loop: a load that is a form, a Dirichlet condition and a constant Jacobian."""
    known = mass.SOLVERS | mass.FACTORS
    options = {label: known[label] | mass.TOLERANCES for label in (FAST, *solvers)}
    if COMM.size > 1:
        options.pop("Cholesky", None)
    domain = _unit_mesh(dim, mass.resolution(family, degree, dim, dofs))
    return compare_calls(lambda on: mass.projection(on, family, degree), domain, options, built_once=mass.FACTORS)


def many_vectors_case(family: str, degree: int, dim: int, dofs: int, vectors: int) -> Record:
    """Time PCMatApply against as many calls of PCApply."""
    mesh = mass.sized_mesh(family, degree, dim, dofs, meshes.PERTURBATION)
    bench = Bench(mass.mass_system(mesh, family, degree))
    with bench.solver({"mat_type": "matfree", "ksp_type": "cg", "pc_type": "bras"}) as ksp:
        matrix, _ = ksp.getOperators()
        x, y = matrix.createVecs()
        x.setRandom()
        sizes = (x.getSizes(), (None, vectors))
        many_x = PETSc.Mat().createDense(sizes).setUp()
        many_x.setRandom()
        many_y = PETSc.Mat().createDense(sizes).setUp()
        many_y.assemble()

        ksp.setUp()
        return {
            "dofs": x.getSize(),
            "apart_seconds": vectors * best_time(COMM, lambda: ksp.pc.apply(x, y)),
            "together_seconds": best_time(COMM, lambda: ksp.pc.matApply(many_x, many_y)),
        }


def explicit_case(family: str, degree: int, dim: int, dofs: int, steps: int) -> Record:
    """Time leapfrog for the wave equation (Lagrange) or Maxwell's (N1curl), from the forms to the last step."""
    solvers: dict[str, Options | None] = {
        "default (LU)": None,
        "CG with ICC": mass.SOLVERS["ICC"] | mass.TOLERANCES,
        FAST: mass.SOLVERS[FAST] | mass.TOLERANCES,
    }
    domain = mass.sized_mesh(family, degree, dim, dofs, meshes.PERTURBATION)
    runs = []
    fields = []
    for label, parameters in solvers.items():
        mass.leapfrog(meshes.small_like(domain), family, degree, 1, parameters)  # compiles the forms
        field, seconds = timed(COMM, functools.partial(mass.leapfrog, domain, family, degree, steps, parameters))
        fields.append(field)
        difference = fd.errornorm(fields[0], field) / fd.norm(field)
        runs.append({"solver": label, "seconds": seconds, "difference": difference})
    return {"dofs": fields[0].function_space().dim(), "runs": runs}


def tensor_case(family: str, degree: int, dim: int, dofs: int, solvers: Sequence[str]) -> Record:
    """Time whole calls as in `loop_case`, on perturbed quadrilaterals or hexahedra."""
    n = meshes.resolution(lambda mesh: mass.function_space(mesh, family, degree).dim(), dim, dofs, quadrilateral=True)
    domain = meshes.unit_mesh(dim, n, quadrilateral=True, perturb=meshes.PERTURBATION)
    options = {label: mass.MATRIX_FREE[label] | mass.TOLERANCES for label in solvers}
    return compare_calls(lambda on: mass.projection(on, family, degree), domain, options, alone=False)
