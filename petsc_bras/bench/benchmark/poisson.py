"""Poisson's equation by our solver, by Firedrake's P1PC and by NGSolve's BDDC, on the same cells."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd

from ...core.inner import gamg
from ...solvers.presets import prefixed
from ..calls import Caller
from ..campaign import Case, of_suite, runs_of
from ..problems import mass, meshes
from ..problems.system import System
from ..results import Record
from ..runs import FAST, Options
from ..tables import section
from . import beside_ngsolve, totals
from .ratios import fastest, ranges, row_start, speed_up

COUNTS = (1, 30)
RTOL = 1e-8
_OURS = mass.SOLVERS[FAST] | {"ksp_rtol": RTOL}
#: Two levels: Chebyshev with Jacobi at the full degree, and one cycle of GAMG at degree 1.
_P1PC: Options = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_rtol": RTOL,
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels_ksp_type": "chebyshev",
    "pmg_mg_levels_pc_type": "jacobi",
    "pmg_mg_coarse_mat_type": "aij",
    "pmg_mg_coarse_ksp_type": "preonly",
} | prefixed("pmg_mg_coarse_", gamg(aggressive=False))
_SOLVERS = {FAST: _OURS, "P1PC": _P1PC | {"mat_type": "aij"}, "P1PC, matrix-free": _P1PC | {"mat_type": "matfree"}}
_NGSOLVE_PEERS = ("BDDC", "BDDC with AMG")
#: (dim, degree, DOFs)
_CASES = ((2, 4, 100_000), (3, 2, 50_000), (3, 3, 50_000), (3, 4, 50_000))


def _system(mesh: Any, degree: int) -> System:
    """Return the system with zero on the boundary, and a random source that is constant on each cell."""
    space = mass.function_space(mesh, "Lagrange", degree)
    v = fd.TestFunction(space)
    form = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx
    source = beside_ngsolve.random_source(mesh)
    return System(form, fd.inner(source, v) * fd.dx, (fd.DirichletBC(space, 0, "on_boundary"),), source)


def poisson_case(python: str, family: str, dim: int, degree: int, dofs: int) -> Record:
    """Time up to 30 solves, and return the content of a result file. `python` has NGSolve, or is empty."""
    mesh = mass.sized_mesh(family, degree, dim, dofs, meshes.PERTURBATION)
    make_system = functools.partial(_system, degree=degree)
    content = totals.compare_totals(make_system, mesh, meshes.unit_mesh(dim, totals.SMALL_N), _SOLVERS, COUNTS)
    if not python:
        return content

    caller = Caller(functools.partial(make_system, mesh), _OURS)
    caller.first()
    caller.destroy()
    peers = beside_ngsolve.Peers(python, "Poisson", degree, RTOL, caller.solution)
    for _ in content["runs"][0]["samples"]["total 1"]:
        peers.run(_NGSOLVE_PEERS)
    return content | {"ngsolve": peers.version, "runs": content["runs"] + peers.runs(COUNTS)}


def cases(python: str) -> Iterator[Case]:
    """Yield the cases of the suite "poisson"."""
    for dim, degree, dofs in _CASES:
        arguments = {"family": "Lagrange", "dim": dim, "degree": degree, "dofs": dofs}
        yield Case("poisson", functools.partial(poisson_case, python), arguments)


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield a table for each of the two libraries, and their summary."""
    kinds = {"1 solve": "total 1", "30 solves": "total 30"}
    groups: dict[str, list[Record]] = {}
    for name, peers in (("Firedrake's P1PC", list(_SOLVERS)[1:]), ("NGSolve's BDDC", list(_NGSOLVE_PEERS))):
        groups[name] = []
        for record in of_suite(records, "poisson"):
            best = [run for kind in kinds.values() if (run := fastest(record, peers, kind)) is not None]
            if best:
                row = row_start(record) | {
                    column: speed_up(record, peers, FAST, kind) for column, kind in kinds.items()
                }
                row["best peer"] = "; ".join(run["solver"] for run in best)
                row["peer's its"] = best[0]["iterations"]
                row["our last its"] = runs_of(record)[FAST]["iterations"]
                groups[name].append(row)
        yield section(f"Poisson, over {name}", groups[name])
    yield section("Poisson: geometric mean and range", ranges(groups, list(kinds)))
