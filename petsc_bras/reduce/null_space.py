"""Null spaces of any reduced system."""

from types import SimpleNamespace
from typing import Any

from ..core.numbering import Numbering
from ..native.fronts import Piece
from ..native.kernels import Array
from . import null_traces
from .null_traces import NULL_TOLERANCE, orthonormal
from .null_traces import _declared_vectors as declared_vectors

__all__ = ["NULL_TOLERANCE", "declared_vectors", "orthonormal", "pins"]


def pins(numbering: Numbering, diagonal: Array, null: Array) -> Piece:
    """Return additions to as many of a matrix's diagonal entries as it has null vectors."""
    system: Any = SimpleNamespace(reduced=numbering, ghosted_diagonal=lambda: diagonal)
    return null_traces.pins(system, null)
