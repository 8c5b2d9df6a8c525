"""Mixed Poisson in NGSolve, hybridised and condensed. Its own Python runs this file, with nothing else of ours.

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


class _System:
    """The spaces and the load, which are not timed, and a solver. The signs make the condensed matrix positive."""

    def __init__(self, mesh: Any, degree: int, source: np.ndarray) -> None:
        fluxes = ng.HDiv(mesh, order=degree, discontinuous=True)
        traces = ng.FacetFESpace(mesh, order=degree, dirichlet=".*")
        self.space = fluxes * ng.L2(mesh, order=degree - 1) * traces

        sigma, u, trace = self.space.TrialFunction()
        tau, v, mu = self.space.TestFunction()
        normal = ng.specialcf.normal(mesh.dim)
        self._form = -(sigma * tau + u * ng.div(tau) + ng.div(sigma) * v) * ng.dx
        self._form += (sigma * normal * mu + tau * normal * trace) * ng.dx(element_boundary=True)

        field = ng.GridFunction(ng.L2(mesh, order=0))
        field.vec.FV().NumPy()[:] = source
        self._load = ng.LinearForm(-field * v * ng.dx).Assemble().vec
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
        degree = int(given["degree"])
        source = given["source"]
        target = float(given["target"])

    tolerance = target
    system = _System(mesh, degree, source)
    system.first(solver, tolerance)  # warms the caches
    if COARSE[solver] is not None:  # its CG stops by another norm
        tolerance *= 0.7 * target / system.residual()

    system = _System(mesh, degree, source)
    times = [_seconds(lambda: system.first(solver, tolerance))]
    while len(times) <= FEWEST_REPEATS or sum(times[1:]) < seconds:
        times.append(_seconds(system.again))
    integrals = ng.Integrate(system.solution.components[1], mesh, element_wise=True).NumPy()
    np.savez(path, times=times, residual=system.residual(), integrals=integrals, version=ng.__version__)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
