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
    """One level's matrix, its smoother, and the prolongation to it from the next coarser level.

    The coarsest level has no smoother, unless it is last because its eigenproblems kept nothing, or everything.
    """

    matrix: PETSc.Mat
    smoother: Schwarz | None = None
    prolongation: PETSc.Mat | None = None

    @property
    def nonzeros(self) -> float:
        """The number of the matrix's stored entries. Collective."""
        return self.matrix.getInfo()["nz_used"]


def _coarsen(domains: Subdomains, threshold: float) -> Galerkin | None:
    """Return the products for the next level, or None if the eigenproblems keep no vector or all of them."""
    comm = domains.numbering.comm
    largest_multiplicity = comm.allreduce(int(sizes(domains.touched).max(initial=1)), op=MPI.MAX)
    tau = threshold * largest_multiplicity
    with together(comm):
        transposed, kept = transposed_prolongation(domains, 1 / tau)

    coarse_size = comm.allreduce(transposed.shape[0])
    if not 0 < coarse_size < domains.numbering.global_size:
        return None
    return Galerkin(domains, transposed, kept)


def build(
    matrix: PETSc.Mat, factor: PETSc.Mat, *, threshold: float, max_levels: int, max_density: float
) -> list[Level]:
    """Return the levels, finest first. The caller must destroy all that is in them, except `matrix`. Collective.

    Parameters
    ----------
    matrix, factor
        A, and a G with G^H G = A. This function destroys G.
    threshold
        An eigenvector is kept if 1 / mu exceeds this times the largest multiplicity of a row of G.
    max_levels, max_density
        Coarsening stops at this many levels, or once more than this fraction of a matrix's entries are stored.
    """
    levels = [Level(matrix)]
    factor_rows = to_rows(factor)
    factor.destroy()

    def needs_another_level() -> bool:
        if len(levels) == max_levels:
            return False
        coarsest = levels[-1]
        return coarsest.nonzeros <= max_density * coarsest.matrix.getSize()[0] ** 2

    # Each `del` frees large arrays before the next step allocates its own.
    while needs_another_level():
        level = levels[-1]
        domains = Subdomains(level.matrix, factor_rows)
        del factor_rows

        galerkin = _coarsen(domains, threshold)
        if galerkin is not None:
            level.prolongation = galerkin.prolongation
            levels.append(Level(galerkin.matrix()))
            if needs_another_level():
                factor_rows = galerkin.factor()
        del galerkin

        # The smoother comes last, when the temporaries of the eigenproblems and of the products are gone.
        domains.forget_factor()
        level.smoother = Schwarz(domains)
        del domains

        if level.prolongation is None:
            break
    return levels
