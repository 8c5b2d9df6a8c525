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


def _mesh(points: np.ndarray, cells: np.ndarray) -> Any:
    dim = points.shape[1]
    sides = np.sort(cells)[:, [*itertools.combinations(range(dim + 1), dim)]].reshape(-1, dim)
    facets, counts = np.unique(sides, axis=0, return_counts=True)
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    for size, name, data in ((dim, "inside", cells), (dim - 1, "boundary", facets[counts == 1])):
        mesh.AddElements(dim=size, index=mesh.AddRegion(name, dim=size), data=data.astype(np.int32), base=0)
    return ng.Mesh(mesh)


class _System:
    """The spaces and the load, which are not timed. The signs make the condensed matrix positive."""

    def __init__(self, mesh: Any, degree: int, source: np.ndarray) -> None:
        fluxes = ng.HDiv(mesh, order=degree, discontinuous=True)
        traces = ng.FacetFESpace(mesh, order=degree, dirichlet=".*")
        self.space = fluxes * ng.L2(mesh, order=degree - 1) * traces
        (sigma, u, trace), (tau, v, mu) = self.space.TnT()
        normal = ng.specialcf.normal(mesh.dim)
        self._form = -(sigma * tau + u * ng.div(tau) + ng.div(sigma) * v) * ng.dx
        self._form += (sigma * normal * mu + tau * normal * trace) * ng.dx(element_boundary=True)
        field = ng.GridFunction(ng.L2(mesh, order=0))
        field.vec.FV().NumPy()[:] = source
        self._load = ng.LinearForm(-field * v * ng.dx).Assemble().vec
        self.solution, self._reduced = ng.GridFunction(self.space), self._load.CreateVector()

    def first(self, solver: str, tolerance: float) -> None:
        a = self._a = ng.BilinearForm(self._form, condense=True, symmetric=True)
        if coarse := COARSE[solver]:
            preconditioner = ng.Preconditioner(a, "bddc", **coarse)  # the assembly builds it
            a.Assemble()
            self._inverse = ng.CGSolver(a.mat, preconditioner.mat, printrates=False, tol=tolerance, maxiter=2000)
        else:
            a.Assemble()
            self._inverse = a.mat.Inverse(self.space.FreeDofs(True), inverse="sparsecholesky")
        self.again()

    def again(self) -> None:
        a, x = self._a, self.solution.vec
        self._reduced.data = self._load + a.harmonic_extension_trans * self._load
        x.data = self._inverse * self._reduced
        x.data += a.harmonic_extension * x
        x.data += a.inner_solve * self._load

    def residual(self) -> float:
        """That of the condensed system, relative to its load."""
        free = ng.Projector(self.space.FreeDofs(True), True)
        residual = (self._reduced - self._a.mat * self.solution.vec).Evaluate()
        return (free * residual).Evaluate().Norm() / (free * self._reduced).Evaluate().Norm()


def _seconds(action: Callable[[], None]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def main(path: str, solver: str, patience: float) -> None:
    ng.SetNumThreads(1)
    with np.load(path) as given:
        mesh, degree, source = _mesh(given["points"], given["cells"]), int(given["degree"]), given["source"]
        target = tolerance = float(given["target"])
    system = _System(mesh, degree, source)
    system.first(solver, tolerance)  # warms the caches
    if COARSE[solver]:  # its CG stops by another norm
        tolerance *= 0.7 * target / system.residual()
    system = _System(mesh, degree, source)
    times = [_seconds(lambda: system.first(solver, tolerance))]
    while len(times) < 6 or sum(times[1:]) < patience:
        times.append(_seconds(system.again))
    integrals = ng.Integrate(system.solution.components[1], mesh, element_wise=True).NumPy()
    np.savez(path, times=times, residual=system.residual(), integrals=integrals, version=ng.__version__)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], float(sys.argv[3]))
