"""Poisson, or hybridised mixed Poisson, condensed in NGSolve. Its own Python runs this file, with nothing else of ours.

The arguments are a file of arrays, a solver and the seconds to spend on repeated solves. The outcome replaces the file.
These solvers keep nothing from one solve to the next but their set-up, so one load serves for all.
"""

import itertools
import sys
import time
from collections.abc import Callable
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np

#: A direct factor, or BDDC with this solver for its coarse level.
COARSE = {"Cholesky": None, "BDDC": {"inverse": "sparsecholesky"}, "BDDC with AMG": {"coarsetype": "h1amg"}}
#: The first solve is followed by at least this many.
FEWEST_REPEATS = 5


def _mesh(points: np.ndarray, cells: np.ndarray) -> Any:
    """Return the NGSolve mesh of these simplices. Its boundary is the facets that only one cell has."""
    dim = points.shape[1]
    local_facets = list(itertools.combinations(range(dim + 1), dim))
    facets, counts = np.unique(np.sort(cells)[:, local_facets].reshape(-1, dim), axis=0, return_counts=True)

    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    for size, name, data in ((dim, "inside", cells), (dim - 1, "boundary", facets[counts == 1])):
        mesh.AddElements(dim=size, index=mesh.AddRegion(name, dim=size), data=data.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def _mixed_poisson(mesh: Any, degree: int, source: Any) -> tuple[Any, Any, Any]:
    """Return the space and the two forms. The signs make the condensed matrix positive."""
    fluxes = ng.HDiv(mesh, order=degree, discontinuous=True)
    traces = ng.FacetFESpace(mesh, order=degree, dirichlet=".*")
    space = fluxes * ng.L2(mesh, order=degree - 1) * traces

    sigma, u, trace = space.TrialFunction()
    tau, v, mu = space.TestFunction()
    normal = ng.specialcf.normal(mesh.dim)
    form = -(sigma * tau + u * ng.div(tau) + ng.div(sigma) * v) * ng.dx
    form += (sigma * normal * mu + tau * normal * trace) * ng.dx(element_boundary=True)
    return space, form, -source * v * ng.dx


def _poisson(mesh: Any, degree: int, source: Any, solver: str) -> tuple[Any, Any, Any]:
    """Return the space and the two forms. AMG suits a coarse level that has only the vertices."""
    space = ng.H1(mesh, order=degree, dirichlet=".*", wb_withedges=mesh.dim == 3 and solver != "BDDC with AMG")
    u, v = space.TnT()
    return space, ng.grad(u) * ng.grad(v) * ng.dx, source * v * ng.dx


class _System:
    """The space and the load, which are not timed, and a solver."""

    def __init__(self, problem: str, mesh: Any, degree: int, source: np.ndarray, solver: str) -> None:
        field = ng.GridFunction(ng.L2(mesh, order=0))
        field.vec.FV().NumPy()[:] = source
        if problem == "Poisson":
            self.space, self._form, load = _poisson(mesh, degree, field, solver)
        else:
            self.space, self._form, load = _mixed_poisson(mesh, degree, field)
        self._load = ng.LinearForm(load).Assemble().vec
        self._reduced = self._load.CreateVector()
        self.solution = ng.GridFunction(self.space)

    def first(self, solver: str, tolerance: float) -> None:
        """Assemble, set the solver up, and solve."""
        a = ng.BilinearForm(self._form, condense=True, symmetric=True)
        coarse = COARSE[solver]
        if coarse is None:
            a.Assemble()
            self._inverse = a.mat.Inverse(self.space.FreeDofs(True), inverse="sparsecholesky")
        else:
            preconditioner = ng.Preconditioner(a, "bddc", **coarse)  # the assembly builds it
            a.Assemble()
            self._inverse = ng.CGSolver(a.mat, preconditioner.mat, printrates=False, tol=tolerance, maxiter=2000)
        self._a = a
        self.again()

    def again(self) -> None:
        """Condense the load, solve for the traces, and recover the cells' DOFs."""
        a = self._a
        x = self.solution.vec
        self._reduced.data = self._load + a.harmonic_extension_trans * self._load
        x.data = self._inverse * self._reduced
        x.data += a.harmonic_extension * x
        x.data += a.inner_solve * self._load

    def iterations(self) -> int:
        """Return the iterations of the last solve."""
        if hasattr(self._inverse, "GetSteps"):
            return self._inverse.GetSteps()
        return 1

    def residual(self) -> float:
        """Return the residual of the condensed system, relative to its load."""
        free = ng.Projector(self.space.FreeDofs(True), True)
        residual = (self._reduced - self._a.mat * self.solution.vec).Evaluate()
        return (free * residual).Evaluate().Norm() / (free * self._reduced).Evaluate().Norm()


def _seconds(action: Callable[[], None]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main(path: str, solver: str, seconds: float) -> None:
    """Solve the problem in the file, again for so many seconds, and write the times and the solution over it."""
    ng.SetNumThreads(1)
    with np.load(path) as given:
        mesh = _mesh(given["points"], given["cells"])
        problem = str(given["problem"])
        degree = int(given["degree"])
        source = given["source"]
        target = float(given["target"])

    tolerance = target
    system = _System(problem, mesh, degree, source, solver)
    system.first(solver, tolerance)  # warms the caches
    if COARSE[solver] is not None:  # its CG stops by another norm
        tolerance *= 0.7 * target / system.residual()

    system = _System(problem, mesh, degree, source, solver)
    times = [_seconds(lambda: system.first(solver, tolerance))]
    while len(times) <= FEWEST_REPEATS or sum(times[1:]) < seconds:
        times.append(_seconds(system.again))
    potential = system.solution
    if problem != "Poisson":
        potential = system.solution.components[1]
    integrals = ng.Integrate(potential, mesh, element_wise=True).NumPy()
    outcome = {"residual": system.residual(), "iterations": system.iterations(), "version": ng.__version__}
    np.savez(path, times=times, integrals=integrals, **outcome)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
