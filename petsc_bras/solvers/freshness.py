"""The one rule for when data are fresh. Whatever a type derives from its matrices is a cache of them, kept here.

A matrix is known by one of three things:

- An assembled matrix is its entries. PETSc raises its state even if it is merely assembled again, so a new state only
  leads to a look at its product with a fixed vector.
- A matrix-free Firedrake operator is its form, and so the checksum of that form's inputs.
- Any other can change without a sign. It is taken at the word of its state, until a solver asks for a probe.

The record is read again only when its matrix has changed in that sense, or another record has been attached.
"""

import enum
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from petsc4py import PETSc

from ..algebra.parallel.numbering import FreeNumbering
from ..algebra.parallel.probe import fingerprint
from ..elements import Elements, Factors
from ..frontends import finding, inherited
from ..frontends.firedrake.solvers import watch_form
from ..native import plugin

Item = TypeVar("Item")
#: The types that own their entries. Others, such as MAIJ, follow an object of the user's.
_ASSEMBLED = re.compile("(seq|mpi)(s?b?aij|dense|sell)")


class Depends(enum.IntEnum):
    """What an item is made from. It goes stale with that, and with all that is listed after it."""

    MATRICES = 0
    VALUES = 1  # of the element matrices


class Depth(enum.IntEnum):
    """How hard a look is."""

    STATES = 0  # costs microseconds
    FORMS = 1  # also reads the inputs of matrix-free forms
    PROBE = 2  # also multiplies by unknown matrices


@dataclass(frozen=True)
class Source:
    elements: Elements
    numbering: FreeNumbering
    #: If set, it is what has been prepared, and the record's dense matrices are not to be used.
    factors: Factors | None = None

    def describe(self) -> str:
        comm = self.elements.comm
        cells = comm.allreduce(sum(len(group.dofs) for group in self.elements.groups))
        fixed = comm.allreduce(len(self.numbering.fixed))
        sizes = f"{cells} cells, {self.numbering.global_size} DOFs, {fixed} constrained"
        return f"element matrices from {self.elements.origin}: {sizes}"


class _Leaf:
    """A matrix that is not a nest. `content` changes when it does."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.form = watch_form(matrix)
        self.unknown = self.form is None and not _ASSEMBLED.match(matrix.getType())
        self.state: tuple[int, ...] = ()
        self.content: object = None

    def look(self, matrix: PETSc.Mat, depth: Depth, *, applied: bool) -> None:
        """An unknown matrix need not have a product, unless the solver applies it."""
        state = plugin.matrix_state(matrix)
        if self.form is not None:
            self.content = self.form()
        elif self.unknown and not applied:
            self.content = state
        elif state != self.state or (self.unknown and depth == Depth.PROBE):
            self.content = state[1], fingerprint(matrix)
        self.state = state


def _leaves(matrix: PETSc.Mat) -> Iterator[PETSc.Mat]:
    if matrix.getType() != PETSc.Mat.Type.NEST:
        yield matrix
        return
    rows, columns = matrix.getNestSize()
    for block in filter(None, (matrix.getNestSubMatrix(i, j) for i in range(rows) for j in range(columns))):
        yield from _leaves(block)


def _attached(matrix: PETSc.Mat) -> tuple[object, ...]:
    """The identities and states of what hangs on a matrix."""
    near = matrix.getNearNullSpace()
    objects = [near, matrix.getNullSpace(), matrix.getTransposeNullSpace(), *map(matrix.query, finding.KEYS)]
    objects += map(near.query, finding.KEYS) if near else ()
    objects += inherited.chain(matrix)
    return tuple((item.id, item.stateGet()) for item in objects if item)


class Cache:
    """Items by name, and the stamp of what they were made from. Collective throughout.

    An item counts as fresh only once it has been made without an error, so a solve can always be tried again.
    """

    def __init__(self) -> None:
        self._items: dict[str, Any] = {}
        self._fresh: dict[str, Depends] = {}
        self._leaves: dict[int, _Leaf] = {}
        self._stamp: dict[str, object] = {}
        self._source: Source | None = None
        #: Whether the record has yet to be read for the matrices as they were last seen.
        self._unread = True

    def look(
        self,
        settings: object,
        matrix: PETSc.Mat,
        *,
        operator: PETSc.Mat | None = None,
        others: Sequence[PETSc.Mat] = (),
        depth: Depth = Depth.STATES,
        reuse: bool = False,
    ) -> None:
        """Mark what has gone stale.

        The record belongs to `matrix`, and may stand in for `operator` too; `others` only enter into items. With
        `reuse`, the cells' values stay whatever happens to the matrices.
        """
        if self._differs("settings", settings):
            self.clear()
            self._stamp["settings"] = settings
        own = [matrix] if operator is None or operator == matrix else [matrix, operator]
        leaves = [[*_leaves(item)] for item in (*own, *others)]
        states = [[(leaf.id, leaf.stateGet()) for leaf in some] for some in leaves]
        attached = [_attached(item) for item in (*own, *others)]
        seen = states, attached, reuse
        hidden = depth == Depth.PROBE or (depth == Depth.FORMS and any(leaf.form for leaf in self._leaves.values()))
        if seen == self._stamp.get("seen") and not hidden:
            return
        contents = self._contents(leaves, depth, applied=[*_leaves(operator)] if operator else [])
        identities = [item.id for item in (*own, *others)]
        stamps = list(zip(identities, contents, attached, strict=True))
        changes = self._differs("own", stamps[: len(own)]) + 2 * self._differs("others", stamps[len(own) :])
        changes = plugin.any_bits(matrix, changes)
        # Cells that are not the operator may have been mended, and the matrix assembled again to say so.
        self._unread |= bool(changes & 1) or (seen != self._stamp.get("seen") and "disagree" in self._stamp)
        self._stamp["seen"], self._stamp["reuse"] = seen, reuse
        if changes or (self._unread and self._source is not None and not reuse):
            self._expire(Depends.MATRICES)

    def _contents(self, leaves: list[list[PETSc.Mat]], depth: Depth, applied: list[PETSc.Mat]) -> list[list[object]]:
        distinct = {leaf.id: leaf for some in leaves for leaf in some}
        self._leaves = {key: self._leaves.get(key) or _Leaf(leaf) for key, leaf in distinct.items()}
        for key, leaf in distinct.items():
            self._leaves[key].look(leaf, depth, applied=leaf in applied)
        return [[self._leaves[leaf.id].content for leaf in some] for some in leaves]

    def _differs(self, part: str, now: object) -> bool:
        before, self._stamp[part] = self._stamp.get(part), now
        return before != now

    def is_unknown(self, matrix: PETSc.Mat) -> bool:
        """Whether a matrix of the last look can change without a sign."""
        return any(self._leaves[leaf.id].unknown for leaf in _leaves(matrix))

    def is_form(self, matrix: PETSc.Mat) -> bool:
        return matrix.id in self._leaves and self._leaves[matrix.id].form is not None

    def disagree(self) -> None:
        """Note that the cells, as last read, are not the operator that they should be."""
        self._stamp["disagree"] = True

    def source(
        self, matrix: PETSc.Mat, pc: PETSc.PC, choose: Callable[[Elements], Factors | None] = lambda elements: None
    ) -> Source:
        """The record of the last look's `matrix`. Items that depend on its values must be asked for after this."""
        if self._source is not None and (not self._unread or self._stamp["reuse"]):
            return self._source
        known = self._source.elements if self._source else None
        elements = finding.find_elements(matrix, pc, known, same_matrix=self._stamp.get("holder") == matrix.id)
        if self._source is None or elements is not known:
            source = Source(elements, FreeNumbering(elements), choose(elements))
            self._drop()
            self._source = source
        if plugin.any_bits(matrix, self._differs("checksum", (self._source.factors or elements).prepare())):
            self._expire(Depends.VALUES)
        self._stamp["holder"], self._unread = matrix.id, False
        self._stamp.pop("disagree", None)
        return self._source

    def get(self, name: str, depends: Depends, renew: Callable[[], Item]) -> Item:
        """The item, from `renew` unless it is fresh. That may refill what `keep` gives it."""
        if name not in self._fresh:
            self._discard(name)
            self._items[name] = renew()
            self._fresh[name] = depends
        return self._items[name]

    def keep(self, name: str, create: Callable[[], Item]) -> Item:
        """Storage that lasts as long as the settings and the record do. It is destroyed with them."""
        if (key := f"kept {name}") not in self._items:
            self._items[key] = create()
        return self._items[key]

    def kept(self, name: str) -> Any:
        """What `keep` holds under this name, or None."""
        return self._items.get(f"kept {name}")

    def peek(self, name: str) -> Any:
        """The item if it is fresh, and else None. For views, which must change nothing."""
        return self._items[name] if name in self._fresh else None

    def _discard(self, name: str) -> None:
        item = self._items.pop(name, None)
        if hasattr(item, "destroy") and not any(item is other for other in self._items.values()):
            item.destroy()

    def _expire(self, changed: Depends) -> None:
        self._fresh = {name: depends for name, depends in self._fresh.items() if depends > changed}

    def _drop(self) -> None:
        self._fresh = {}
        for name in reversed([*self._items]):
            self._discard(name)

    def clear(self) -> None:
        self._drop()
        self._leaves, self._stamp, self._source, self._unread = {}, {}, None, True
