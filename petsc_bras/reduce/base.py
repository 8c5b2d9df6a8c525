"""The two interfaces of a reduction: to the solve, and to the preconditioners."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..core.fields import RowFields
from ..core.numbering import Numbering
from ..core.probe import Probe
from ..native.fronts import Piece
from ..native.kernels import Array


class Sizes(NamedTuple):
    """The scales of the system, or of its adjoint, in which errors are measured."""

    #: The squared norm of each column, which is zero if that is constrained.
    columns: Array
    #: For each reduced DOF, its weight in the reduction's `jump_norms`.
    jumps: Array
    #: For each field's name, the factor that balances its rows.
    rows: Array
    #: For each field's name, the unit of its unknowns in the reduced system.
    units: Array


class Values(NamedTuple):
    """What is known of a whole system once its cells are inverted or condensed. All ranks agree on it."""

    is_hermitian: bool
    #: Whether the reduced matrix is Hermitian, and shows no sign of being indefinite.
    is_definite: bool
    #: How much the cells magnify rounding errors, as by the largest norm of an equilibrated cell's inverse.
    condition: float
    fields: RowFields
    #: The fields of the reduced system.
    trace_fields: RowFields
    #: By whether it is the adjoint.
    sizes: dict[bool, Sizes]
    #: The products by which the cells can be compared with a matrix, if they were computed along with the values.
    probe: Probe | None = None


class JumpNorms(NamedTuple):
    """For each field of a reduced system, what a residual of that system stands for."""

    #: The norm of the error that it shows in the field, in the units of `Sizes.units`.
    errors: Array
    #: The norm of the whole system's residual that it leaves.
    residuals: Array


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
