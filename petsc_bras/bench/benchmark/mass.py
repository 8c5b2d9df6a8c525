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
from ..timing import Bench, warm_up

COMM = MPI.COMM_WORLD
#: Far larger than any cache.
STREAM_BYTES = 400_000_000


def stream_bandwidth() -> float:
    """GB/s at which all ranks together read memory, in BLAS's dot product."""
    values = np.ones(STREAM_BYTES // 8 // COMM.size)
    return STREAM_BYTES / 1e9 / best_time(COMM, lambda: values @ values)


def kernel_bandwidth(ksp: PETSc.KSP) -> dict[str, float]:
    """GB/s at which M is applied from packed matrices, counting them, their indices, x once and y twice."""
    cells = ksp.getPythonContext().solver.cells
    parts = cells.mass.inside + cells.mass.border
    if not COMM.allreduce(all(part.name == "packed" for part in parts), op=MPI.LAND):
        return {}
    x, y = (np.ones(cells.size + 1, PETSc.ScalarType) for _ in range(2))
    moved = COMM.allreduce(sum(part.nbytes for part in parts) + 3 * x.nbytes)
    return {"kernel_gbs": moved / 1e9 / best_time(COMM, lambda: cells.mass.add(x, y))}


@functools.lru_cache(maxsize=1)
def _unit_mesh(dim: int, n: int) -> Any:
    """At low degree a mesh takes longer to make than to measure on, and consecutive cases often share one."""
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
    """The fast solve and then `solvers`, on a perturbed unit mesh or a file. Refreshes are timed on one rank only."""
    domain = gmsh.read_mesh(mesh) if mesh else _unit_mesh(dim, mass.resolution(family, degree, dim, dofs))
    factor = fd.Constant(1.0)

    def make_system(on: Any) -> System:
        return mass.mass_system(on, family, degree, factor * mass.smooth_weight(on) if variable else factor)

    options = {label: mass.SOLVERS[label] | mass.TOLERANCES for label in ("BRAS fast", *solvers)}
    warm_up(make_system(meshes.small_like(domain)), options)
    bench = Bench(make_system(domain))
    bench.solution.assign(1)  # so that its pages are not charged to the first solver

    def inspect(ksp: PETSc.KSP, solves: int) -> dict[str, float]:
        extra = kernel_bandwidth(ksp) if ksp.getType() == "bras" else {}
        for value in (2.0, 1.0) if ksp.getType() == "bras" and COMM.size == 1 else ():
            factor.assign(value)
            ksp.getOperators()[0].assemble()
            extra["refresh_seconds"] = timed(COMM, ksp.setUp)[1]
        return extra

    # For the paper's ratio on one rank we want Jacobi's time. Otherwise we only want the fastest peer.
    needed = "BRAS assembled" in options or (COMM.size == 1 and "BRAS with CG" in options)
    runs = bench.race(options, inspect=inspect, hopeless=("SSOR",) if needed else ("SSOR", "Jacobi"), memory=True)
    content = {
        "dofs": bench.system.space.dim(),
        "stream_gbs": stream_bandwidth(),
        "runs": [dataclasses.asdict(run) for run in runs],
    }
    if solvers and COMM.size == 1:
        content["reassembly_seconds"] = timed(
            COMM, lambda: fd.assemble(bench.system.form, tensor=bench.matrix("aij")[0])
        )[1]
    return content


def loop_case(family: str, degree: int, dim: int, dofs: int, solvers: Sequence[str]) -> Record:
    """Whole calls, as in a time loop: a load that is a form, a Dirichlet condition and a constant Jacobian."""
    labels = [label for label in ("BRAS fast", *solvers) if label != "Cholesky" or COMM.size == 1]
    options = {label: (mass.SOLVERS | mass.FACTORS)[label] | mass.TOLERANCES for label in labels}
    domain = _unit_mesh(dim, mass.resolution(family, degree, dim, dofs))
    return compare_calls(lambda on: mass.projection(on, family, degree), domain, options, built_once=mass.FACTORS)


def many_vectors_case(family: str, degree: int, dim: int, dofs: int, vectors: int) -> Record:
    """PCMatApply against as many calls of PCApply."""
    bench = Bench(mass.mass_system(mass.sized_mesh(family, degree, dim, dofs, meshes.PERTURBATION), family, degree))
    with bench.solver({"mat_type": "matfree", "ksp_type": "cg", "pc_type": "bras"}) as ksp:
        x, y = ksp.getOperators()[0].createVecs()
        many_x, many_y = (PETSc.Mat().createDense((x.getSizes(), (None, vectors))).setUp() for _ in range(2))
        x.setRandom()
        many_x.setRandom()
        many_y.assemble()
        ksp.setUp()
        apart = vectors * best_time(COMM, lambda: ksp.pc.apply(x, y))
        return {
            "dofs": x.getSize(),
            "apart_seconds": apart,
            "together_seconds": best_time(COMM, lambda: ksp.pc.matApply(many_x, many_y)),
        }


def explicit_case(family: str, degree: int, dim: int, dofs: int, steps: int) -> Record:
    """Leapfrog for the wave equation (Lagrange) or Maxwell's (N1curl), timed whole, from the forms to the last step."""
    solvers: dict[str, dict[str, Any] | None] = {
        "default (LU)": None,
        "CG with ICC": mass.SOLVERS["ICC"] | mass.TOLERANCES,
        "BRAS fast": mass.SOLVERS["BRAS fast"] | mass.TOLERANCES,
    }
    domain = mass.sized_mesh(family, degree, dim, dofs, meshes.PERTURBATION)
    runs, fields = [], []
    for label, parameters in solvers.items():
        mass.leapfrog(meshes.small_like(domain), family, degree, 1, parameters)
        field, seconds = timed(COMM, lambda: mass.leapfrog(domain, family, degree, steps, parameters))  # noqa: B023
        fields.append(field)
        runs.append(
            {"solver": label, "seconds": seconds, "difference": fd.errornorm(fields[0], field) / fd.norm(field)}
        )
    return {"dofs": fields[0].function_space().dim(), "runs": runs}


def tensor_case(family: str, degree: int, dim: int, dofs: int, solvers: Sequence[str]) -> Record:
    """Whole calls as in `loop_case`, on perturbed quadrilaterals or hexahedra."""
    n = meshes.resolution(lambda mesh: mass.function_space(mesh, family, degree).dim(), dim, dofs, quadrilateral=True)
    domain = meshes.unit_mesh(dim, n, quadrilateral=True, perturb=meshes.PERTURBATION)
    options = {label: mass.MATRIX_FREE[label] | mass.TOLERANCES for label in solvers}
    return compare_calls(lambda on: mass.projection(on, family, degree), domain, options, alone=False)
