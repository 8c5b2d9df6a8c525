"""Mass solvers whose selector a benchmark can reach into. Collective on the world."""

import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from ..precond.direct import DirectFactor
from ..precond.factor.forecast import Method
from ..solve.mass import MassSolver
from .problems import mass, meshes
from .runs import Options
from .timing import Bench

#: The factors, by their solver of the interface.
FACTORS = {"factor, dense": Method.DENSE, "factor, CG": Method.ITERATION, "factor, MUMPS": Method.PACKAGE}
#: The solver stays with its first method, so that the benchmark can set up and time the others.
_OPTIONS = mass.SOLVERS["BRAS fast"] | mass.TOLERANCES | {"pc_bras_history": 0, "pc_bras_factor_memory": 1e6}


def mass_bench(family: str, dim: int, degree: int, dofs: int) -> Bench:
    """Return the bench of a mass system on a perturbed unit square or cube."""
    mesh = mass.sized_mesh(family, degree, dim, dofs, meshes.PERTURBATION)
    return Bench(mass.mass_system(mesh, family, degree))


@contextlib.contextmanager
def mass_solver(bench: Bench, options: Options | None = None) -> Iterator[tuple[PETSc.KSP, MassSolver, DirectFactor]]:
    """Yield a KSP of type bras that has been set up, its solver, and its factor, which has not been analysed."""
    with bench.solver(_OPTIONS | (options or {})) as ksp:
        ksp.setUp()
        solver = ksp.getPythonContext().solver
        yield ksp, solver, solver.selector.factor


def analyse(factor: DirectFactor, method: Method) -> None:
    """Find a factor's best order, and keep it to this solver of the interface."""
    factor.excluded = set(FACTORS.values()) - {method}
    while factor.next_analysis() is not None:
        factor.analyse()


def factorise(factor: DirectFactor, method: Method) -> None:
    """Make a factor in its best order, with this solver of the interface."""
    analyse(factor, method)
    factor.set_up()
