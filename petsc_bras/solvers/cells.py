"""What the types that read element matrices have in common: weights, constrained rows, and one warning."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from ..cells.choice import choose_weights
from ..core.errors import BrasError, warn
from ..core.probe import MISMATCH_LIMIT, fixed_diagonal
from ..native import plugin
from ..native.kernels import Array
from .freshness import Cache, Source

Result = TypeVar("Result")


class Weights:
    """The weights that a value of -pc_bras_weights stands for. `auto` is decided once for a source."""

    def __init__(self, source: Source, setting: str) -> None:
        self._is_automatic = setting == "auto"
        if self._is_automatic and source.factors is not None:
            setting = "diagonal"
        self.kind = choose_weights(source.elements, setting)

    def use(self, fill: Callable[[str], Result]) -> Result:
        """Return `fill(kind)`. If automatic block weights fail, use diagonal ones from now on."""
        try:
            return fill(self.kind)
        except BrasError:
            # Folding block weights into a sliver that was not in the sample can round it to indefinite.
            if not (self._is_automatic and self.kind == "block"):
                raise
        result = fill("diagonal")
        self.kind = "diagonal"
        return result

    def describe(self) -> str:
        """Return the weights' name for the view."""
        if self._is_automatic:
            return f"{self.kind} (auto)"
        return self.kind


def constrained_diagonal(cache: Cache, source: Source, matrix: PETSc.Mat) -> Array:
    """Return the matrix's diagonal on its constrained rows. Matrix-free forms have 1 there. Collective."""
    if cache.is_form(matrix) and source.whole is None:
        return np.ones(len(source.numbering.fixed))
    return fixed_diagonal(matrix, source.numbering)


def describe_match(source: Source, mismatch: float) -> str:
    """Return the view's line on how far the element matrices are from the operator."""
    terms = source.elements.facet_terms
    if mismatch > MISMATCH_LIMIT:
        if terms:
            return f"the {terms} terms leave a remainder"
        return f"they disagree with the operator by {mismatch:.1e}"

    line = f"they match the operator to {mismatch:.1e}"
    if terms:
        line += f", with its {terms} terms folded in exactly"
    return line


class Disagreement:
    """Warns once in a solver's life that its cells are not the operator, unless that is to be expected."""

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._has_warned = False

    def note(self, cache: Cache, source: Source, pc: PETSc.PC, mismatch: float, *, expected: bool = False) -> None:
        """Tell the cache of a disagreement, and warn of it. Collective."""
        if plugin.reuses(pc):
            return
        cache.disagree()
        if self._has_warned or expected or source.elements.facet_terms:
            return
        self._has_warned = True
        warn(
            source.elements.comm,
            f"The element matrices ({source.elements.origin}) disagree with the operator, by a relative "
            f"{mismatch:.1e}, so {self._solver} iterates with the operator's own product, which is slower. To "
            "regain the speed, assemble the matrix again or attach its present elements.",
        )
