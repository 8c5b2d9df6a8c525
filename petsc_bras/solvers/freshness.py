"""The one rule for when data are fresh. Whatever a type derives from its matrices is a cache of them, kept here.

A matrix is known by one of three things:

- An assembled matrix is its entries. PETSc raises its state even if it is merely assembled again, so a new state only
  leads to a checksum of those.
- A matrix-free operator, Firedrake's or ours, is its form or its cells, and so the checksum of their inputs.
- Any other can change without a sign. It is taken at the word of its state, until a solver asks for a probe.

The record is read again only when its matrix has changed in that sense, or another record has been attached.
"""

import enum
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from petsc4py import PETSc

from ..cells.support import on_support
from ..core.cell_matrix import cells_of
from ..core.elements import Elements, Factors
from ..core.errors import BrasError
from ..core.fields import RowFields
from ..core.numbering import FreeNumbering
from ..core.probe import fingerprint, stored_checksum
from ..frontends import derived, finding
from ..frontends.firedrake.solvers import watch_form
from ..native import plugin

Record = TypeVar("Record")
#: The types that own their entries. Others, such as MAIJ, follow an object of the user's.
_ASSEMBLED = re.compile("(seq|mpi)(s?b?aij|dense|sell)")


class Depends(enum.IntEnum):
    """What a record is made from. It goes stale with that, and with all that is listed after it."""

    MATRICES = 0
    VALUES = 1  # of the element matrices
    PATTERN = 2  # of the cells; and the settings


class Held(Generic[Record]):
    """The place of one record. `value` is None unless it is fresh, so a solve can be tried again after an error."""

    def __init__(self, depends: Depends) -> None:
        self.depends = depends
        self.value: Record | None = None

    def get(self, make: Callable[[], Record]) -> Record:
        if self.value is None:
            self.value = make()
        return self.value

    def drop(self) -> None:
        value, self.value = self.value, None
        if (destroy := getattr(value, "destroy", None)) is not None:
            destroy()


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
    #: If set, it is the record that was found, and `elements` is what `on_support` has left of it.
    whole: Elements | None = None

    def describe(self) -> str:
        comm = self.elements.comm
        cells = comm.allreduce(sum(len(group.dofs) for group in self.elements.groups))
        fixed = comm.allreduce(len(self.numbering.fixed))
        sizes = f"{cells} cells, {self.numbering.global_size} DOFs, {fixed} constrained"
        return f"element matrices from {self.elements.origin}: {sizes}" + ", zero rows left out" * bool(self.whole)


class _Leaf:
    """A matrix that is not a nest. `content` changes when it does."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.form = cells.prepare if (cells := cells_of(matrix)) else watch_form(matrix)
        self.unknown = self.form is None and not _ASSEMBLED.match(matrix.getType())
        self.state: tuple[int, ...] = ()
        self.content: object = None

    def read(self, matrix: PETSc.Mat, fields: RowFields) -> object:
        if self.form is not None:
            return self.form()
        return plugin.matrix_state(matrix)[1], fingerprint(matrix, fields) if self.unknown else stored_checksum(matrix)

    def look(self, matrix: PETSc.Mat, depth: Depth, fields: RowFields, *, applied: bool) -> None:
        """An unknown matrix need not have a product, unless the solver applies it."""
        state = plugin.matrix_state(matrix)
        if self.unknown and not applied:
            self.content = state
        elif self.form is not None or state != self.state or (self.unknown and depth == Depth.PROBE):
            self.content = self.read(matrix, fields)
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
    objects += derived.chain(matrix)
    return tuple((item.id, item.stateGet()) for item in objects if item)


@dataclass
class _Stamp:
    """What the records were made from."""

    settings: object = None
    leaves: dict[int, _Leaf] = field(default_factory=dict)
    #: The states at the last look; and then the contents of the record's matrices, and of the others.
    seen: object = None
    own: object = None
    others: object = None
    reuse: bool = False
    #: Those by which an unknown operator is probed.
    fields: RowFields = field(default_factory=RowFields)
    source: Source | None = None
    #: The matrix that the source was found for, and the checksum of the source's inputs.
    holder: int | None = None
    checksum: int | None = None
    #: Whether the source has yet to be read for the matrices as last seen, and whether it then disagreed with them.
    unread: bool = True
    disagrees: bool = False


class Cache:
    """A solver's records, which it drops when they go stale. Collective throughout."""

    def __init__(self) -> None:
        self._held: list[Held[Any]] = []
        self._stamp = _Stamp()

    def hold(self, depends: Depends) -> Held[Any]:
        self._held.append(held := Held[Any](depends))
        return held

    def expire(self, changed: Depends) -> None:
        for held in sorted(self._held, key=lambda held: held.depends):
            if held.depends <= changed:
                held.drop()

    def clear(self) -> None:
        self.expire(Depends.PATTERN)
        self._stamp = _Stamp()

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
        """Drop what has gone stale.

        The source belongs to `matrix`, and may stand in for `operator` too; `others` only enter into records. With
        `reuse`, the cells' values stay whatever happens to the matrices.
        """
        if settings != self._stamp.settings:
            self.clear()
            self._stamp.settings = settings
        stamp, own = self._stamp, [matrix] if operator is None or operator == matrix else [matrix, operator]
        leaves = [[*_leaves(item)] for item in (*own, *others)]
        attached = [_attached(item) for item in (*own, *others)]
        seen = [[(leaf.id, leaf.stateGet()) for leaf in some] for some in leaves], attached, reuse
        hidden = depth == Depth.PROBE or (depth == Depth.FORMS and any(leaf.form for leaf in stamp.leaves.values()))
        if seen == stamp.seen and not hidden:
            return
        distinct, applied = (
            {leaf.id: leaf for some in leaves for leaf in some},
            [*_leaves(operator)] if operator else [],
        )
        stamp.leaves = {key: stamp.leaves.get(key) or _Leaf(leaf) for key, leaf in distinct.items()}
        for key, leaf in distinct.items():
            fields = stamp.fields if leaf == operator == matrix and stamp.holder == key else RowFields()
            stamp.leaves[key].look(leaf, depth, fields, applied=leaf in applied)
        contents = [[stamp.leaves[leaf.id].content for leaf in some] for some in leaves]
        now = list(zip((item.id for item in (*own, *others)), contents, attached, strict=True))
        changes = plugin.any_bits(matrix, (now[: len(own)] != stamp.own) + 2 * (now[len(own) :] != stamp.others))
        # Cells that are not the operator may have been mended, and the matrix assembled again to say so.
        stamp.unread |= bool(changes & 1) or (seen != stamp.seen and stamp.disagrees)
        stamp.seen, stamp.own, stamp.others, stamp.reuse = seen, now[: len(own)], now[len(own) :], reuse
        if changes or (stamp.unread and stamp.source is not None and not reuse):
            self.expire(Depends.MATRICES)

    def probe_by(self, fields: RowFields, matrix: PETSc.Mat) -> None:
        """From now on, probe the last look's matrix and operator one field at a time."""
        stamp = self._stamp
        if (leaf := stamp.leaves.get(matrix.id)) is not None and leaf.unknown:
            stamp.fields, leaf.content = fields, leaf.read(matrix, fields)
            stamp.own = [(matrix.id, [leaf.content], _attached(matrix))]

    def has_changed(self, operator: PETSc.Mat) -> bool:
        """Whether a probe would find the last look's operator changed. It drops nothing."""
        stamp, changed = self._stamp, False
        for leaf in _leaves(operator):
            known, fields = stamp.leaves.get(leaf.id), stamp.fields if stamp.holder == leaf.id else RowFields()
            changed |= known is None or known.read(leaf, fields) != known.content
        return bool(plugin.any_bits(operator, changed))

    def is_unknown(self, matrix: PETSc.Mat) -> bool:
        """Whether a matrix of the last look can change without a sign."""
        return any(self._stamp.leaves[leaf.id].unknown for leaf in _leaves(matrix))

    def is_form(self, matrix: PETSc.Mat) -> bool:
        return (leaf := self._stamp.leaves.get(matrix.id)) is not None and leaf.form is not None

    def disagree(self) -> None:
        """Note that the cells, as last read, are not the operator that they should be."""
        self._stamp.disagrees = True

    def source(
        self, matrix: PETSc.Mat, pc: PETSc.PC, choose: Callable[[Elements], Factors | None] = lambda elements: None
    ) -> Source:
        """The cells of the last look's `matrix`. Records that depend on those must be asked for after this."""
        stamp, source = self._stamp, self._stamp.source
        if source is not None and (not stamp.unread or stamp.reuse):
            return source
        known = None if source is None else source.whole or source.elements
        elements = finding.find_elements(matrix, pc, known, same_matrix=stamp.holder == matrix.id)
        # New values may be zero in other places.
        if source is None or elements is not known or (source.whole and not self.is_source_current()):
            source = Source(elements, FreeNumbering(elements), choose(elements))
            self.expire(Depends.PATTERN)
            stamp.source = source
        checksum, stamp.checksum = stamp.checksum, (source.factors or elements).prepare()
        if plugin.any_bits(matrix, checksum != stamp.checksum):
            self.expire(Depends.VALUES)
        stamp.holder, stamp.unread, stamp.disagrees = matrix.id, False, False
        return source

    def on_support(self, matrix: PETSc.Mat, make: Callable[[], Record]) -> Record:
        """What `make` gives from the source. If it refuses a cell, it is tried again without the cells' zero rows."""
        try:
            return make()
        except BrasError:
            stamp, source = self._stamp, self._stamp.source
            if source is None or source.whole or stamp.unread:
                raise
            checksum = source.elements.prepare()
            if (elements := on_support(source.elements, matrix)) is None:
                raise
        self.expire(Depends.PATTERN)
        stamp.source, stamp.checksum = Source(elements, FreeNumbering(elements), whole=source.elements), checksum
        return make()

    def is_source_current(self) -> bool:
        """Whether it still gives the matrices that it gave when it was last read."""
        source = self._stamp.source
        return source is not None and not source.elements.comm.allreduce(
            source.elements.prepare() != self._stamp.checksum
        )

    def forget_source(self) -> None:
        """Have it found, and its storage chosen, anew."""
        self._stamp.source = None
