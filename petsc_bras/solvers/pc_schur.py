"""-pc_type bras_schur: approximate the inverse of a fieldsplit's Schur complement S by that of A11 - A10 X A01."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..cells.method import WEIGHTS as WEIGHT_KINDS
from ..cells.signs import positive
from ..core.elements import Elements
from ..core.errors import BrasError
from ..core.inner import create_inner, destroy, set_up_inner
from ..core.matrices import as_aij
from ..core.numbering import FreeNumbering
from ..core.probe import fixed_diagonal
from ..frontends.finding import find_elements
from ..frontends.firedrake.blocks import AssembledBlock
from ..frontends.firedrake.solvers import implicit_context
from ..native import plugin
from ..native.kernels import Array
from ..schur.cell_schur import CellSchur
from ..schur.complement import BLOCKS, SchurProduct, cell_constants, diagonal_inverse
from ..schur.gram import bras_factor, diagonal_factor, diagonal_root, root_factor, schur_factor
from . import pc_bras
from .cells import Weights, constrained_diagonal
from .context import PCContext, reported
from .freshness import CacheEntry, Check, Depends, Source
from .options import Option
from .pc_lsamgdd import offer_factor

INVERSE = Option("pc_bras_schur_inverse", "bras", "The X in the Schur complement", ("bras", "diagonal"))
WEIGHTS = Option(
    "pc_bras_schur_weights", "auto", "The weights of that X; auto follows split 0", ("auto", *WEIGHT_KINDS)
)
_SETUP_EVENT = PETSc.Log.Event("BRASSchurSetUp")


def first_split(pc: PETSc.PC) -> PETSc.PC:
    """The PC with which the Schur complement, `pc`'s operator, solves split 0. It has that split's DM."""
    schur, key = pc.getOperators()[0], "petsc_bras_first_split"
    plugin.compose_first_split(schur, key)
    ksp = schur.query(key)
    schur.compose(key, None)
    return ksp.getPC()


def _read_once(matrix: PETSc.Mat, pc: PETSc.PC) -> tuple[Elements, FreeNumbering, Array]:
    """The record as it is now, for a single use, with its numbering and the diagonal on constrained rows."""
    elements = find_elements(matrix, pc, None, same_matrix=False)
    elements.prepare()
    return elements, (numbering := FreeNumbering(elements)), fixed_diagonal(matrix, numbering)


def _gram_factor(
    a00: PETSc.Mat,
    a01: PETSc.Mat,
    a11: tuple[PETSc.Mat, PETSc.Mat],
    pcs: tuple[PETSc.PC, PETSc.PC],
    weights: str | None,
) -> PETSc.Mat:
    """[G_C; G_X A01] with C = |A11|, for an inner lsamgdd. `a11` is the block as given, and its entries."""
    if weights is None:
        of_inverse = diagonal_factor(a00)
    else:
        elements, numbering, fixed = _read_once(a00, pcs[0])
        of_inverse = bras_factor(positive(elements), numbering, weights, fixed)
    of_a11 = None
    if a11[1] and (of_a11 := diagonal_root(a11[1])) is None:
        try:
            second = _read_once(a11[0], pcs[1])
        except BrasError as error:
            raise BrasError(
                f"For lsamgdd, bras_schur needs the element matrices of A11, split 1, as well. {error}"
            ) from None
        of_a11 = root_factor(*second)
    factor = schur_factor(of_inverse, a01, of_a11)
    destroy(of_inverse, of_a11)
    return factor


def _stand_in(pc: PETSc.PC) -> PETSc.PC:
    """What front ends read of a PC. The PC itself would be kept alive by its own inner matrix."""
    other = PETSc.PC().create(pc.comm)
    other.setOptionsPrefix(pc.getOptionsPrefix())
    if pc.getDM():
        other.setDM(pc.getDM())
    return other


class _Pattern:
    """What forms the complement. The parts that the present way needs are made when it first does."""

    def __init__(self) -> None:
        self.product, self._copies = SchurProduct(), ExitStack()
        self.from_cells: tuple[CellSchur, Weights] | None = None
        self.diagonal: PETSc.Mat = None
        self._twins: dict[int, AssembledBlock] = {}

    def entries(self, blocks: Sequence[PETSc.Mat]) -> list[PETSc.Mat]:
        """The blocks as AIJ matrices, until the next call. Those that are matrix-free forms are assembled."""
        self._copies.close()
        forms = [block for block in blocks if block and implicit_context(block) is not None]
        self._twins = {block.id: self._twins.get(block.id) or AssembledBlock(block) for block in forms}
        return [
            block
            and (
                self._twins[block.id].assemble()
                if block in forms
                else self._copies.enter_context(as_aij(block, BLOCKS))
            )
            for block in blocks
        ]

    def destroy(self) -> None:
        destroy(self.product, self.from_cells and self.from_cells[0], self.diagonal)
        self._copies.close()


class _Complement(NamedTuple):
    """The inner solver gets diag(sign) S, whose diagonal is positive, and so applies to diag(sign) times the vector."""

    summary: str
    inner: PETSc.PC
    sign: PETSc.Vec
    work: PETSc.Vec

    def destroy(self) -> None:
        destroy(self.sign, self.work)


class SchurPC(PCContext):
    OPTIONS = (INVERSE, WEIGHTS)
    INNER_PREFIX = "schur_"

    def __init__(self) -> None:
        super().__init__()
        self._pattern: CacheEntry[_Pattern] = self.cache.entry(Depends.PATTERN)
        self._complement: CacheEntry[_Complement] = self.cache.entry(Depends.MATRICES)
        #: It lasts as long as we do, with what the user sets on it. Beside it, the options that it has read.
        self._inner: PETSc.PC = None
        self._inner_read: dict[str, str] | None = None

    def reset(self, owner: PETSc.Object) -> None:
        super().reset(owner)
        if self._inner is not None:
            self._inner.reset()

    def destroy(self, owner: PETSc.Object) -> None:
        super().destroy(owner)
        destroy(self._inner)
        self._inner = None

    @staticmethod
    def _blocks(pc: PETSc.PC) -> tuple[PETSc.Mat, ...]:
        """The preconditioning matrix of split 0, A01, A10 and A11."""
        schur = pc.getOperators()[0]
        if schur.getType() != PETSc.Mat.Type.SCHURCOMPLEMENT:
            raise BrasError(
                f"bras_schur needs a Schur complement, but its operator has the type {schur.getType()}. Use it as "
                "-pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_1_pc_type bras_schur."
            )
        return schur.getSchurComplementSubMatrices()[1:]

    def refresh(self, pc: PETSc.PC, check: Check) -> _Complement:
        """Our Pmat is often a zero A11, whose state never tells PETSc of a change."""
        if not self.is_reused(pc, self._complement):
            a00, *others = self._blocks(pc)
            settings = self.settings, self._choice(first_split(pc))
            self.cache.validate(settings, a00, others=[*filter(None, others)], check=check)
        return self._complement.get(
            lambda: self.cache.on_support((blocks := self._blocks(pc))[0], lambda: self._build(pc, *blocks))
        )

    def _choice(self, first: PETSc.PC) -> tuple[str | None, bool]:
        """The weights of X, or None for the diagonal's inverse, and whether split 0 has that very matrix."""
        if self.settings[INVERSE] == "diagonal":
            return None, False
        theirs = first.getPythonContext().settings.values if first.getType() == "bras" else {}
        weights = self.settings[WEIGHTS]
        if weights == "auto":
            weights = theirs.get(pc_bras.WEIGHTS, pc_bras.WEIGHTS.default)
        return weights, weights == theirs.get(pc_bras.WEIGHTS) and theirs[pc_bras.STORAGE] == "aij"

    def _source(self, pc: PETSc.PC, a00: PETSc.Mat, first: PETSc.PC) -> tuple[Source, Array]:
        """The cells of A00, and its diagonal on constrained rows."""
        try:
            return (source := self.cache.source(a00, first)), constrained_diagonal(self.cache, source, a00)
        except BrasError as error:
            raise BrasError(
                f"bras_schur has no usable element matrices for the block that it eliminates, split 0. {error} "
                f"-{pc.getOptionsPrefix() or ''}{INVERSE.name} diagonal needs none."
            ) from None

    def _build(self, pc: PETSc.PC, a00: PETSc.Mat, *given: PETSc.Mat) -> _Complement:
        with _SETUP_EVENT:
            weights, shared = self._choice(first := first_split(pc))
            cells = self._source(pc, a00, first) if weights and not shared else None
            held = self._pattern.get(_Pattern)
            a01, a10, a11 = blocks = held.entries(given)
            if cells is not None:
                source, fixed = cells
                held.from_cells = product, chosen = held.from_cells or (
                    CellSchur(source.elements, source.numbering),
                    Weights(source, str(weights)),
                )
                matrix = chosen.use(functools.partial(product.update, fixed=fixed, a01=a01, a10=a10, a11=a11))
                summary = f"BRAS with weights {chosen.describe()}, from the cells"
            elif shared:
                matrix = held.product.update((context := first.getPythonContext()).inverse(first).storage, *blocks)
                summary = f"BRAS with weights {context.describe_weights()}, shared with split 0"
            else:
                held.diagonal = diagonal_inverse(a00, held.diagonal)
                matrix, summary = held.product.update(held.diagonal, *blocks), "the inverse of the diagonal"
            sign = matrix.getDiagonal()
            sign.array[:] = np.where(sign.array_r.real < 0, -1, 1)
            matrix.diagonalScale(L=sign)
            offer_factor(
                matrix, functools.partial(_gram_factor, a00, a01, (given[2], a11), (first, _stand_in(pc)), weights)
            )
            with self.inner_options_set(pc):
                self._set_up_inner(pc, matrix, a10, given[2])
        return _Complement(summary, self._inner, sign, sign.duplicate())

    def _set_up_inner(self, pc: PETSc.PC, matrix: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat) -> None:
        holders = [holder for holder in (*pc.getOperators(), a11) if holder]
        if null := next(filter(None, (holder.getNullSpace() for holder in holders)), None):
            matrix.setNullSpace(null)
        if near := next(filter(None, (holder.getNearNullSpace() for holder in holders)), None):
            matrix.setNearNullSpace(near)
        inner = self._inner = self._inner or create_inner(pc, self.INNER_PREFIX, "gamg")
        if unread := self._inner_read != self.inner_options:
            inner.setType(PETSc.Options(inner.getOptionsPrefix()).getString("pc_type", inner.getType()))
        if unread or inner.getOperators()[1] != matrix:
            inner.reset()
            inner.setOperators(matrix)
            if inner.getType() == "mg":
                self._add_constants(inner, a10, near or null, new=unread)
        inner.setOperators(matrix)
        if unread:
            inner.setFromOptions()
        self._inner_read = None  # one that fails is made afresh
        set_up_inner(pc, inner)
        self._inner_read = self.inner_options

    @staticmethod
    def _add_constants(multigrid: PETSc.PC, a10: PETSc.Mat, constants: PETSc.NullSpace | None, *, new: bool) -> None:
        """A coarse level of one constant a cell."""
        if new:
            multigrid.setMGLevels(2)
            plugin.use_galerkin(multigrid)
            multigrid.getMGCoarseSolve().getPC().setType("gamg")
        vectors = constants.getVecs() if constants else []
        multigrid.setMGInterpolation(1, prolongation := cell_constants(a10, vectors[0].array_r if vectors else None))
        prolongation.destroy()

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        held = self.refresh(pc, Check.STATES)
        held.work.pointwiseMult(held.sign, x)
        held.inner.apply(held.work, y)

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        held = self.refresh(pc, Check.STATES)
        held.inner.applyTranspose(x, y)
        y.pointwiseMult(held.sign, y)

    def describe(self) -> Iterator[str]:
        if (held := self._complement.value) is None:
            yield f"X: {self.settings[INVERSE]}; not set up yet"
            return
        yield f"X: {held.summary}"
        negative = round((held.sign.getSize() - held.sign.sum().real) / 2)
        yield f"inner solver, on A11 - A10 X A01 with {negative} of its {held.sign.getSize()} rows negated:"

    def inner(self) -> PETSc.PC | None:
        return None if (held := self._complement.value) is None else held.inner
