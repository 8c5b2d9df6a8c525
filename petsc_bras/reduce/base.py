"""The two interfaces of a reduction: to the solve, and to the preconditioners."""

from collections.abc import Sequence
from typing import Protocol

from ..core.numbering import Numbering
from ..native.fronts import Piece
from ..native.kernels import Array


class Reduction(Protocol):
    """A map from the unconstrained rows of a system, or of its adjoint, to a smaller system and back. Collective.

    It knows nothing of how the smaller system is solved.
    """

    def reduce(self, f: Array, r: Array, *, adjoint: bool) -> None:
        """Set r to the reduced right-hand side for the right-hand side f."""

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        """Add to x the solution for f, given the solution y of the reduced system."""


class ReducedSystem(Protocol):
    """The matrix that a reduction leaves, as a sum of small matrices."""

    @property
    def reduced(self) -> Numbering:
        """The numbering of its rows."""

    @property
    def is_hermitian(self) -> bool:
        """Whether it is Hermitian."""

    def reduced_diagonal(self) -> Array:
        """Return the size of its diagonal entries on this rank's rows. They set the scale of each row."""

    def indices(self) -> list[Array]:
        """Return the DOFs of each class of cells, in lanes, with -1 for no DOF."""

    def pieces(self) -> Sequence[Piece]:
        """Return the small matrices. They come from the stored values, as the user's may have changed since."""
