"""The cache of everything that a solver derives from its matrices, and the one rule for when that is stale.

A solver keeps each derived object in a `CacheEntry`, which states what the object depends on. Before the solver uses
an entry, it calls `Cache.validate`, which drops the stale ones. The element matrices are read again only when their
matrix has changed, as `matrix_changes.py` defines it, or when other element matrices have been attached.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from petsc4py import PETSc

from ..cells.support import on_support
from ..core.elements import Elements, Factors
from ..core.errors import BrasError
from ..core.fields import RowFields
from ..core.numbering import FreeNumbering
from ..frontends import finding
from ..native import plugin
from .matrix_changes import Check, LeafTracker, attachment_states, leaves_of

Record = TypeVar("Record")

# Flags that the ranks combine in one reduction.
_OWN_CHANGED = 1
_OTHERS_CHANGED = 2


class Depends(enum.IntEnum):
    """What a cache entry is made from. It goes stale when that changes, or anything that is listed after it."""

    MATRICES = 0  # the PETSc matrices
    VALUES = 1  # the values of the element matrices
    PATTERN = 2  # the DOFs of the cells, and the solver's settings


class CacheEntry(Generic[Record]):
    """One cached object. `value` is None unless it is fresh, so a solve can be tried again after an error."""

    def __init__(self, depends: Depends) -> None:
        self.depends = depends
        self.value: Record | None = None

    def get(self, make: Callable[[], Record]) -> Record:
        """Return the cached object. If there is none, call `make` and keep its result."""
        if self.value is None:
            self.value = make()
        return self.value

    def drop(self) -> None:
        """Empty the entry, and destroy the object if it has a `destroy` method."""
        value = self.value
        self.value = None
        destroy = getattr(value, "destroy", None)
        if destroy is not None:
            destroy()


@dataclass(frozen=True)
class Source:
    """The element matrices of a solver's matrix, with the numbering of their free DOFs."""

    elements: Elements
    numbering: FreeNumbering
    #: If set, these tensor-product factors have been prepared, and the dense element matrices must not be used.
    factors: Factors | None = None
    #: If set, these are the element matrices as found, and `elements` is the same without the cells' zero rows.
    whole: Elements | None = None

    def describe(self) -> str:
        """Return a line for -ksp_view. Collective."""
        comm = self.elements.comm
        cells = comm.allreduce(sum(len(group.dofs) for group in self.elements.groups))
        fixed = comm.allreduce(len(self.numbering.fixed))
        sizes = f"{cells} cells, {self.numbering.global_size} DOFs, {fixed} constrained"
        if self.whole is not None:
            sizes += ", zero rows left out"
        return f"element matrices from {self.elements.origin}: {sizes}"


@dataclass
class _Snapshot:
    """What the cache entries were made from, as of the last validation."""

    settings: object = None
    reuse: bool = False

    #: One for each matrix that is not a nest, by its PETSc id.
    trackers: dict[int, LeafTracker] = field(default_factory=dict)
    #: The PETSc states of all the matrices and their attachments. These are cheap to compare.
    states: object = None
    #: The contents of the matrices that the source describes, and of the other matrices.
    own_contents: object = None
    other_contents: object = None
    #: The fields by which an unknown operator is probed.
    fields: RowFields = field(default_factory=RowFields)

    source: Source | None = None
    #: The id of the matrix that the source was found for.
    source_matrix_id: int | None = None
    #: The checksum of the source's inputs.
    source_checksum: int | None = None
    #: Whether the source has yet to be read for the matrices as they were last seen.
    source_unread: bool = True
    #: Whether the source, when it was last read, did not sum to the operator.
    source_disagrees: bool = False


class Cache:
    """The cache entries of one solver, which are dropped when they go stale. Call its methods on all ranks."""

    def __init__(self) -> None:
        self._entries: list[CacheEntry[Any]] = []
        self._snapshot = _Snapshot()

    def entry(self, depends: Depends) -> CacheEntry[Any]:
        """Add an empty entry to the cache, and return it."""
        entry = CacheEntry[Any](depends)
        self._entries.append(entry)
        return entry

    def expire(self, changed: Depends) -> None:
        """Drop the entries that a change of this kind makes stale, each before those that it may be made from."""
        for entry in sorted(self._entries, key=lambda entry: entry.depends):
            if entry.depends <= changed:
                entry.drop()

    def clear(self) -> None:
        """Drop all entries, and forget the matrices."""
        self.expire(Depends.PATTERN)
        self._snapshot = _Snapshot()

    def validate(
        self,
        settings: object,
        matrix: PETSc.Mat,
        *,
        operator: PETSc.Mat | None = None,
        others: Sequence[PETSc.Mat] = (),
        check: Check = Check.STATES,
        reuse: bool = False,
    ) -> None:
        """Compare the settings and matrices with those of the last call, and drop the entries that have gone stale.

        Parameters
        ----------
        settings
            Anything that can be compared. A change drops all entries.
        matrix
            The matrix that the element matrices belong to.
        operator
            The matrix that the solver multiplies by, if any. The element matrices may stand in for it too.
        others
            Further matrices that entries are made from. A change in these does not affect the element matrices.
        check
            How thoroughly to check the matrices.
        reuse
            Whether to keep the values of the element matrices, whatever happens to the matrices.
        """
        if settings != self._snapshot.settings:
            self.clear()
            self._snapshot.settings = settings
        snapshot = self._snapshot

        own_matrices = [matrix]
        if operator is not None and operator != matrix:
            own_matrices.append(operator)
        matrices = [*own_matrices, *others]

        # Most calls end with this comparison of the states.
        leaves = [list(leaves_of(item)) for item in matrices]
        attachments = [attachment_states(item) for item in matrices]
        leaf_states = [[(leaf.id, leaf.stateGet()) for leaf in blocks] for blocks in leaves]
        states = (leaf_states, attachments, reuse)
        states_changed = states != snapshot.states
        if not states_changed and not self._looks_beyond_states(check):
            return

        self._update_trackers(leaves, matrix, operator, check)
        contents = [
            (item.id, [snapshot.trackers[leaf.id].content for leaf in blocks], attached)
            for item, blocks, attached in zip(matrices, leaves, attachments, strict=True)
        ]
        own_contents = contents[: len(own_matrices)]
        other_contents = contents[len(own_matrices) :]

        local_changes = 0
        if own_contents != snapshot.own_contents:
            local_changes |= _OWN_CHANGED
        if other_contents != snapshot.other_contents:
            local_changes |= _OTHERS_CHANGED
        changes = plugin.any_bits(matrix, local_changes)

        # Element matrices that disagreed with the operator may have been corrected, and the matrix assembled again
        # only to signal that.
        may_be_corrected = states_changed and snapshot.source_disagrees
        if changes & _OWN_CHANGED or may_be_corrected:
            snapshot.source_unread = True
        snapshot.states = states
        snapshot.own_contents = own_contents
        snapshot.other_contents = other_contents
        snapshot.reuse = reuse

        must_read_source = snapshot.source_unread and snapshot.source is not None and not reuse
        if changes or must_read_source:
            self.expire(Depends.MATRICES)

    def _looks_beyond_states(self, check: Check) -> bool:
        """Return whether this check can find a change that PETSc's states do not show."""
        if check == Check.FORMS:
            return any(tracker.is_form for tracker in self._snapshot.trackers.values())
        return check == Check.PROBE

    def _update_trackers(
        self, leaves: list[list[PETSc.Mat]], matrix: PETSc.Mat, operator: PETSc.Mat | None, check: Check
    ) -> None:
        """Keep one up-to-date tracker for each distinct leaf, and no others."""
        snapshot = self._snapshot
        distinct_leaves = {leaf.id: leaf for blocks in leaves for leaf in blocks}
        applied_leaves = list(leaves_of(operator)) if operator else []

        trackers = {}
        for leaf_id, leaf in distinct_leaves.items():
            if leaf_id in snapshot.trackers:
                trackers[leaf_id] = snapshot.trackers[leaf_id]
            else:
                trackers[leaf_id] = LeafTracker(leaf)
        snapshot.trackers = trackers

        for leaf_id, leaf in distinct_leaves.items():
            fields = self._probe_fields(leaf) if leaf == operator == matrix else RowFields()
            trackers[leaf_id].update(leaf, check, fields, applied=leaf in applied_leaves)

    def _probe_fields(self, leaf: PETSc.Mat) -> RowFields:
        """Return the fields by which to probe a matrix. They are known only for the matrix of the source."""
        if leaf.id == self._snapshot.source_matrix_id:
            return self._snapshot.fields
        return RowFields()

    def probe_by(self, fields: RowFields, matrix: PETSc.Mat) -> None:
        """From now on, probe `matrix` one field at a time. It was both matrix and operator in the last validation."""
        snapshot = self._snapshot
        tracker = snapshot.trackers.get(matrix.id)
        if tracker is None or not tracker.is_unknown:
            return

        tracker.content = tracker.read_content(matrix, fields)
        snapshot.fields = fields
        snapshot.own_contents = [(matrix.id, [tracker.content], attachment_states(matrix))]

    def has_changed(self, operator: PETSc.Mat) -> bool:
        """Return whether a probe finds the operator changed since the last validation. Nothing is dropped."""
        changed = False
        # Probing is collective, so no rank may leave this loop early.
        for leaf in leaves_of(operator):
            tracker = self._snapshot.trackers.get(leaf.id)
            if tracker is None or tracker.read_content(leaf, self._probe_fields(leaf)) != tracker.content:
                changed = True
        return bool(plugin.any_bits(operator, changed))

    def is_unknown(self, matrix: PETSc.Mat) -> bool:
        """Return whether a matrix of the last validation can change without a sign."""
        return any(self._snapshot.trackers[leaf.id].is_unknown for leaf in leaves_of(matrix))

    def is_form(self, matrix: PETSc.Mat) -> bool:
        """Return whether a matrix of the last validation is a matrix-free operator, Firedrake's or ours."""
        tracker = self._snapshot.trackers.get(matrix.id)
        return tracker is not None and tracker.is_form

    def disagree(self) -> None:
        """Note that the element matrices, as last read, do not sum to the operator."""
        self._snapshot.source_disagrees = True

    def source(
        self, matrix: PETSc.Mat, pc: PETSc.PC, choose: Callable[[Elements], Factors | None] = lambda elements: None
    ) -> Source:
        """Return the element matrices of the last validation's `matrix`, and read them again if necessary.

        This may drop the entries that depend on them, so ask for those entries afterwards. `choose` returns the
        tensor-product factors to use in place of newly found element matrices, if any.
        """
        snapshot = self._snapshot
        source = snapshot.source
        if source is not None and (not snapshot.source_unread or snapshot.reuse):
            return source

        previous = None
        if source is not None:
            previous = source.elements if source.whole is None else source.whole
        elements = finding.find_elements(matrix, pc, previous, same_matrix=snapshot.source_matrix_id == matrix.id)

        # If zero rows were left out, new values need a new source too, because they may be zero in other places.
        if source is None or elements is not previous or (source.whole is not None and not self.is_source_current()):
            source = Source(elements, FreeNumbering(elements), choose(elements))
            self.expire(Depends.PATTERN)
            snapshot.source = source

        previous_checksum = snapshot.source_checksum
        if source.factors is not None:
            snapshot.source_checksum = source.factors.prepare()
        else:
            snapshot.source_checksum = elements.prepare()
        if plugin.any_bits(matrix, snapshot.source_checksum != previous_checksum):
            self.expire(Depends.VALUES)

        snapshot.source_matrix_id = matrix.id
        snapshot.source_unread = False
        snapshot.source_disagrees = False
        return source

    def on_support(self, matrix: PETSc.Mat, make: Callable[[], Record]) -> Record:
        """Return `make()`, which uses the source. If it refuses a cell, try again without the cells' zero rows."""
        try:
            return make()
        except BrasError:
            snapshot = self._snapshot
            source = snapshot.source
            if source is None or source.whole is not None or snapshot.source_unread:
                raise
            checksum = source.elements.prepare()
            restricted = on_support(source.elements, matrix)
            if restricted is None:
                raise

        self.expire(Depends.PATTERN)
        snapshot.source = Source(restricted, FreeNumbering(restricted), whole=source.elements)
        snapshot.source_checksum = checksum
        return make()

    def is_source_current(self) -> bool:
        """Return whether the source still gives the element matrices that it gave when it was last read."""
        source = self._snapshot.source
        if source is None:
            return False
        changed_here = source.elements.prepare() != self._snapshot.source_checksum
        return not source.elements.comm.allreduce(changed_here)

    def forget_source(self) -> None:
        """Make the next call of `source` find the element matrices, and choose their storage, anew."""
        self._snapshot.source = None
