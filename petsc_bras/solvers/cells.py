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
    """The weights that a setting stands for. `auto` is decided once for a source."""

    def __init__(self, source: Source, setting: str) -> None:
        self._automatic = setting == "auto"
        self.kind = choose_weights(source.elements, "diagonal" if source.factors and self._automatic else setting)

    def use(self, fill: Callable[[str], Result]) -> Result:
        try:
            return fill(self.kind)
        except BrasError:
            # Folding block weights into a sliver that was not in the sample can round it to indefinite.
            if not (self._automatic and self.kind == "block"):
                raise
        result, self.kind = fill("diagonal"), "diagonal"
        return result

    def describe(self) -> str:
        return self.kind + " (auto)" * self._automatic


def constrained_diagonal(cache: Cache, source: Source, matrix: PETSc.Mat) -> Array:
    """The matrix's own diagonal on its constrained rows. Matrix-free forms have 1 there."""
    numbering = source.numbering
    return (
        np.ones(len(numbering.fixed))
        if cache.is_form(matrix) and not source.whole
        else fixed_diagonal(matrix, numbering)
    )


def describe_match(source: Source, mismatch: float) -> str:
    terms = source.elements.facet_terms
    if mismatch <= MISMATCH_LIMIT:
        return f"they match the operator to {mismatch:.1e}" + f", with its {terms} terms folded in exactly" * bool(
            terms
        )
    return f"the {terms} terms leave a remainder" if terms else f"they disagree with the operator by {mismatch:.1e}"


class Disagreement:
    """Warns once in a solver's life that its cells are not the operator, unless that is to be expected."""

    def __init__(self, solver: str) -> None:
        self._solver, self._warned = solver, False

    def note(self, cache: Cache, source: Source, pc: PETSc.PC, mismatch: float, *, expected: bool = False) -> None:
        if plugin.reuses(pc):
            return
        cache.disagree()
        if not (self._warned or expected or source.elements.facet_terms):
            self._warned = True
            warn(
                source.elements.comm,
                f"The element matrices ({source.elements.origin}) disagree with the operator, by a relative "
                f"{mismatch:.1e}, so {self._solver} iterates with the operator's own product, which is slower. To "
                "regain the speed, assemble the matrix again or attach its present elements.",
            )
