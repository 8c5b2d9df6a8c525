"""The levels of LS-AMG-DD, finest first."""

from dataclasses import dataclass

from mpi4py import MPI
from petsc4py import PETSc

from ...core.errors import together
from ...core.matrices import to_rows
from ...core.sparse import sizes
from .coarse_space import transposed_prolongation
from .galerkin import Galerkin
from .smoother import Schwarz
from .subdomains import Subdomains


@dataclass
class Level:
    """The coarsest level has no smoother, unless it is last because its eigenproblems kept nothing, or everything."""

    matrix: PETSc.Mat
    smoother: Schwarz | None = None
    prolongation: PETSc.Mat | None = None

    @property
    def nonzeros(self) -> float:
        return self.matrix.getInfo()["nz_used"]


def build(
    matrix: PETSc.Mat, factor: PETSc.Mat, *, threshold: float, max_levels: int, max_density: float
) -> list[Level]:
    """This destroys `factor`. The caller must destroy all that is in the levels, except `matrix` itself. Collective."""
    comm, levels, rows = matrix.comm.tompi4py(), [Level(matrix)], to_rows(factor)
    factor.destroy()

    def is_last(level: Level) -> bool:
        return len(levels) == max_levels or level.nonzeros > max_density * level.matrix.getSize()[0] ** 2

    # The smoothers come last, when the transients of the eigenproblems and of the products are gone.
    while not is_last(level := levels[-1]):
        domains = Subdomains(level.matrix, rows)
        del rows
        tau = threshold * comm.allreduce(int(sizes(domains.touched).max(initial=1)), op=MPI.MAX)
        with together(comm):
            transposed, kept = transposed_prolongation(domains, 1 / tau)
        if 0 < comm.allreduce(transposed.shape[0]) < level.matrix.getSize()[0]:
            galerkin = Galerkin(domains, transposed, kept)
            level.prolongation = galerkin.prolongation
            levels.append(Level(galerkin.matrix()))
            if not is_last(levels[-1]):
                rows = galerkin.factor()
            del galerkin
        del transposed
        domains.forget_factor()
        level.smoother = Schwarz(domains)
        del domains
        if level.prolongation is None:
            break
    return levels
