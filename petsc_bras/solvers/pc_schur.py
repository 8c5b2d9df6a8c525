"""-pc_type bras_schur: a preconditioner for the Schur complement A11 - A10 A00^-1 A01 of a fieldsplit.

It assembles the sparse matrix S = A11 - A10 X A01, where X is BRAS for A00 or the inverse of its diagonal, and applies
an inner preconditioner for S. The inner one has the prefix `schur_`, and is GAMG by default.
"""

import functools
from collections.abc import Iterable, Iterator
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


class _Blocks(NamedTuple):
    """The blocks of a Schur complement. `a00` is the preconditioning matrix of split 0, and `a11` may be absent."""

    a00: PETSc.Mat
    a01: PETSc.Mat
    a10: PETSc.Mat
    a11: PETSc.Mat


class _InverseChoice(NamedTuple):
    """Which X to use."""

    #: The weights of BRAS, or None for the inverse of the diagonal.
    weights: str | None
    #: Whether the preconditioner of split 0 has assembled that very matrix, so that it can be shared.
    is_shared: bool


class _Assembler:
    """Assembler of S. It keeps what can be reused when only values change, and makes each part when first needed."""

    def __init__(self) -> None:
        self._product = SchurProduct()
        self._from_cells: tuple[CellSchur, Weights] | None = None
        self._diagonal_inverse: PETSc.Mat = None
        #: The AIJ equivalents of matrix-free blocks, by the blocks' ids, and the converted copies of other blocks.
        self._assembled_forms: dict[int, AssembledBlock] = {}
        self._copies = ExitStack()

    def with_entries(self, blocks: _Blocks) -> _Blocks:
        """Return the blocks with A01, A10 and A11 as AIJ matrices, which are valid until the next call."""
        self._copies.close()
        others = (blocks.a01, blocks.a10, blocks.a11)

        assembled_forms = {}
        for block in others:
            if block and block.id in self._assembled_forms:
                assembled_forms[block.id] = self._assembled_forms[block.id]
            elif block and implicit_context(block) is not None:
                assembled_forms[block.id] = AssembledBlock(block)
        self._assembled_forms = assembled_forms

        return _Blocks(blocks.a00, *map(self._as_aij, others))

    def _as_aij(self, block: PETSc.Mat) -> PETSc.Mat:
        if not block:
            return block
        if block.id in self._assembled_forms:
            return self._assembled_forms[block.id].assemble()
        return self._copies.enter_context(as_aij(block, BLOCKS))

    def from_cells(self, blocks: _Blocks, source: Source, fixed: Array, weights: str) -> tuple[PETSc.Mat, str]:
        """Return S from the element matrices of A00, without forming X, and a description of X.

        `fixed` is the diagonal of A00 on its constrained rows.
        """
        if self._from_cells is None:
            self._from_cells = (CellSchur(source.elements, source.numbering), Weights(source, weights))
        cell_schur, chosen_weights = self._from_cells

        update = functools.partial(cell_schur.update, fixed=fixed, a01=blocks.a01, a10=blocks.a10, a11=blocks.a11)
        matrix = chosen_weights.use(update)
        return matrix, f"BRAS with weights {chosen_weights.describe()}, from the cells"

    def from_shared_inverse(self, blocks: _Blocks, first_pc: PETSc.PC) -> tuple[PETSc.Mat, str]:
        """Return S with the X that the preconditioner of split 0 has assembled, and a description of X."""
        context = first_pc.getPythonContext()
        matrix = self._product.update(context.inverse(first_pc).storage, blocks.a01, blocks.a10, blocks.a11)
        return matrix, f"BRAS with weights {context.describe_weights()}, shared with split 0"

    def from_diagonal(self, blocks: _Blocks) -> tuple[PETSc.Mat, str]:
        """Return S with the inverse of the diagonal of A00 as X, and a description of X."""
        self._diagonal_inverse = diagonal_inverse(blocks.a00, self._diagonal_inverse)
        matrix = self._product.update(self._diagonal_inverse, blocks.a01, blocks.a10, blocks.a11)
        return matrix, "the inverse of the diagonal"

    def destroy(self) -> None:
        self._product.destroy()
        if self._from_cells is not None:
            cell_schur, _ = self._from_cells
            cell_schur.destroy()
        destroy(self._diagonal_inverse)
        self._copies.close()


class _Complement(NamedTuple):
    """What is needed to apply the preconditioner.

    The inner solver is given diag(sign) S, whose diagonal is positive. So it is applied to diag(sign) times a vector.
    """

    #: The description of X for -ksp_view.
    summary: str
    inner: PETSc.PC
    sign: PETSc.Vec
    work: PETSc.Vec

    def destroy(self) -> None:
        destroy(self.sign, self.work)


class SchurPC(PCContext):
    """The context of -pc_type bras_schur."""

    OPTIONS = (INVERSE, WEIGHTS)
    INNER_PREFIX = "schur_"

    def __init__(self) -> None:
        super().__init__()
        self._assembler: CacheEntry[_Assembler] = self.cache.entry(Depends.PATTERN)
        self._complement: CacheEntry[_Complement] = self.cache.entry(Depends.MATRICES)
        #: The inner solver is not in the cache. It lasts as long as this context, with whatever the user sets on it.
        self._inner: PETSc.PC = None
        #: The options with which the inner solver was last set up, or None if it must be configured afresh.
        self._applied_inner_options: dict[str, str] | None = None

    def reset(self, owner: PETSc.Object) -> None:
        """Empty the cache, and reset the inner solver."""
        super().reset(owner)
        if self._inner is not None:
            self._inner.reset()

    def destroy(self, owner: PETSc.Object) -> None:
        """Free all data, and the inner solver."""
        super().destroy(owner)
        destroy(self._inner)
        self._inner = None

    def refresh(self, pc: PETSc.PC, check: Check) -> _Complement:
        """Return the up-to-date preconditioner.

        The blocks themselves are validated, because our Pmat is often a zero A11, whose state never shows a change.
        """
        if not self.is_reused(pc, self._complement):
            a00, *others = _blocks_of(pc)
            settings = (self.settings, self._choose_inverse(first_split(pc)))
            self.cache.validate(settings, a00, others=[block for block in others if block], check=check)
        return self._complement.get(lambda: self._build_on_support(pc))

    def _choose_inverse(self, first_pc: PETSc.PC) -> _InverseChoice:
        """Choose X, from our options and those of the preconditioner of split 0."""
        if self.settings[INVERSE] == "diagonal":
            return _InverseChoice(None, is_shared=False)

        weights = self.settings[WEIGHTS]
        if first_pc.getType() != "bras":
            if weights == "auto":
                weights = pc_bras.WEIGHTS.default
            return _InverseChoice(weights, is_shared=False)

        first_settings = first_pc.getPythonContext().settings
        if weights == "auto":
            weights = first_settings[pc_bras.WEIGHTS]
        is_shared = weights == first_settings[pc_bras.WEIGHTS] and first_settings[pc_bras.STORAGE] == "aij"
        return _InverseChoice(weights, is_shared)

    def _build_on_support(self, pc: PETSc.PC) -> _Complement:
        """Build the preconditioner. If a cell of A00 is refused, try again without the cells' zero rows."""
        blocks = _blocks_of(pc)
        return self.cache.on_support(blocks.a00, lambda: self._build(pc, blocks))

    def _build(self, pc: PETSc.PC, blocks: _Blocks) -> _Complement:
        """Assemble S, and set the inner solver up on it."""
        with _SETUP_EVENT:
            first_pc = first_split(pc)
            weights, is_shared = self._choose_inverse(first_pc)

            # Reading the cells may drop the assembler from the cache, so it comes first.
            if weights is not None and not is_shared:
                source, fixed = self._read_cells(pc, blocks.a00, first_pc)
            assembler = self._assembler.get(_Assembler)
            aij_blocks = assembler.with_entries(blocks)

            if weights is None:
                matrix, summary = assembler.from_diagonal(aij_blocks)
            elif is_shared:
                matrix, summary = assembler.from_shared_inverse(aij_blocks, first_pc)
            else:
                matrix, summary = assembler.from_cells(aij_blocks, source, fixed, weights)
            sign = _make_diagonal_positive(matrix)

            make_factor = functools.partial(_gram_factor, aij_blocks, blocks.a11, first_pc, _stand_in(pc), weights)
            offer_factor(matrix, make_factor)
            with self.inner_options_set(pc):
                self._set_up_inner(pc, matrix, aij_blocks.a10, blocks.a11)
        return _Complement(summary, self._inner, sign, sign.duplicate())

    def _read_cells(self, pc: PETSc.PC, a00: PETSc.Mat, first_pc: PETSc.PC) -> tuple[Source, Array]:
        """Return the element matrices of A00, and its diagonal on constrained rows."""
        try:
            source = self.cache.source(a00, first_pc)
            return source, constrained_diagonal(self.cache, source, a00)
        except BrasError as error:
            raise BrasError(
                f"bras_schur has no usable element matrices for the block that it eliminates, split 0. {error} "
                f"-{pc.getOptionsPrefix() or ''}{INVERSE.name} diagonal needs none."
            ) from None

    def _set_up_inner(self, pc: PETSc.PC, matrix: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat) -> None:
        """Set the inner solver up on `matrix`. It reads its options only if they are new."""
        # The user may have set the null spaces on the Schur complement, on its Pmat or on A11.
        holders = [holder for holder in (*pc.getOperators(), a11) if holder]
        null_space = _first_present(holder.getNullSpace() for holder in holders)
        if null_space is not None:
            matrix.setNullSpace(null_space)
        near_null_space = _first_present(holder.getNearNullSpace() for holder in holders)
        if near_null_space is not None:
            matrix.setNearNullSpace(near_null_space)

        if not self._inner:
            self._inner = create_inner(pc, self.INNER_PREFIX, "gamg")
        inner = self._inner

        # The type is read ahead of the other options, because PCMG needs its levels before it reads theirs.
        has_new_options = self._applied_inner_options != self.inner_options
        if has_new_options:
            inner.setType(PETSc.Options(inner.getOptionsPrefix()).getString("pc_type", inner.getType()))
        if has_new_options or inner.getOperators()[1] != matrix:
            inner.reset()
            inner.setOperators(matrix)
            if inner.getType() == "mg":
                if has_new_options:
                    _configure_two_levels(inner)
                _interpolate_cell_constants(inner, a10, _first_present([near_null_space, null_space]))

        inner.setOperators(matrix)
        if has_new_options:
            inner.setFromOptions()

        # If the set-up raises, the next one starts afresh.
        self._applied_inner_options = None
        set_up_inner(pc, inner)
        self._applied_inner_options = self.inner_options

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximation of S^-1 x."""
        complement = self.refresh(pc, Check.STATES)
        complement.work.pointwiseMult(complement.sign, x)
        complement.inner.apply(complement.work, y)

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximation of S^-T x."""
        complement = self.refresh(pc, Check.STATES)
        complement.inner.applyTranspose(x, y)
        y.pointwiseMult(complement.sign, y)

    def describe(self) -> Iterator[str]:
        """Yield the lines of -ksp_view. Collective."""
        complement = self._complement.value
        if complement is None:
            yield f"X: {self.settings[INVERSE]}; not set up yet"
            return

        yield f"X: {complement.summary}"
        rows = complement.sign.getSize()
        negated_rows = round((rows - complement.sign.sum().real) / 2)
        yield f"inner solver, on A11 - A10 X A01 with {negated_rows} of its {rows} rows negated:"

    def inner(self) -> PETSc.PC | None:
        """Return the preconditioner for S, once it has been set up."""
        complement = self._complement.value
        return None if complement is None else complement.inner


def _blocks_of(pc: PETSc.PC) -> _Blocks:
    """Return the blocks of the Schur complement that is the PC's operator."""
    schur = pc.getOperators()[0]
    if schur.getType() != PETSc.Mat.Type.SCHURCOMPLEMENT:
        raise BrasError(
            f"bras_schur needs a Schur complement, but its operator has the type {schur.getType()}. Use it as "
            "-pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_1_pc_type bras_schur."
        )
    _, a00_pmat, a01, a10, a11 = schur.getSchurComplementSubMatrices()
    return _Blocks(a00_pmat, a01, a10, a11)


def first_split(pc: PETSc.PC) -> PETSc.PC:
    """Return the PC with which the Schur complement, `pc`'s operator, solves split 0. It has that split's DM."""
    schur = pc.getOperators()[0]
    # The C code returns the KSP by composing it on the matrix.
    key = "petsc_bras_first_split"
    plugin.compose_first_split(schur, key)
    ksp = schur.query(key)
    schur.compose(key, None)
    return ksp.getPC()


def _make_diagonal_positive(matrix: PETSc.Mat) -> PETSc.Vec:
    """Negate the rows of a matrix whose diagonal entry is negative, and return the sign that each row was given."""
    sign = matrix.getDiagonal()
    sign.array[:] = np.where(sign.array_r.real < 0, -1, 1)
    matrix.diagonalScale(L=sign)
    return sign


def _first_present(null_spaces: Iterable[PETSc.NullSpace | None]) -> PETSc.NullSpace | None:
    """Return the first null space that is neither None nor an empty handle."""
    for null_space in null_spaces:
        if null_space:
            return null_space
    return None


def _configure_two_levels(multigrid: PETSc.PC) -> None:
    """Give a PCMG one Galerkin coarse level, which GAMG solves by default."""
    multigrid.setMGLevels(2)
    plugin.use_galerkin(multigrid)
    multigrid.getMGCoarseSolve().getPC().setType("gamg")


def _interpolate_cell_constants(multigrid: PETSc.PC, a10: PETSc.Mat, constants: PETSc.NullSpace | None) -> None:
    """Make the coarse space of a two-level PCMG one constant in each cell.

    If `constants` has vectors, the first holds the coefficients of the constant function.
    """
    vectors = [] if constants is None else constants.getVecs()
    coefficients = vectors[0].array_r if vectors else None
    prolongation = cell_constants(a10, coefficients)
    multigrid.setMGInterpolation(1, prolongation)
    prolongation.destroy()


def _stand_in(pc: PETSc.PC) -> PETSc.PC:
    """Return a new PC with all that the front ends read of `pc`: its prefix and its DM.

    The matrix S keeps this one. If it kept `pc`, which owns S, neither would ever be freed.
    """
    stand_in = PETSc.PC().create(pc.comm)
    stand_in.setOptionsPrefix(pc.getOptionsPrefix())
    if pc.getDM():
        stand_in.setDM(pc.getDM())
    return stand_in


def _gram_factor(
    aij_blocks: _Blocks, given_a11: PETSc.Mat, first_pc: PETSc.PC, second_pc: PETSc.PC, weights: str | None
) -> PETSc.Mat:
    """Return the Gram factor [G_C; G_X A01] of S, with C = |A11|. An inner lsamgdd calls this.

    Parameters
    ----------
    aij_blocks
        The result of `_Assembler.with_entries`.
    given_a11
        A11 as PETSc has it. The front ends know this matrix, and not its AIJ equivalent.
    first_pc, second_pc
        The PCs of splits 0 and 1, through which the front ends find element matrices.
    weights
        The weights of X, or None for the inverse of the diagonal.
    """
    if weights is None:
        of_inverse = diagonal_factor(aij_blocks.a00)
    else:
        elements, numbering, fixed = _read_once(aij_blocks.a00, first_pc)
        of_inverse = bras_factor(positive(elements), numbering, weights, fixed)

    of_a11 = None
    if aij_blocks.a11:
        of_a11 = _a11_factor(aij_blocks.a11, given_a11, second_pc)

    factor = schur_factor(of_inverse, aij_blocks.a01, of_a11)
    destroy(of_inverse, of_a11)
    return factor


def _a11_factor(aij_a11: PETSc.Mat, given_a11: PETSc.Mat, pc: PETSc.PC) -> PETSc.Mat:
    """Return a Gram factor of |A11|: from its entries if it is diagonal, and otherwise from its element matrices."""
    factor = diagonal_root(aij_a11)
    if factor is not None:
        return factor

    try:
        elements, numbering, fixed = _read_once(given_a11, pc)
    except BrasError as error:
        raise BrasError(
            f"For lsamgdd, bras_schur needs the element matrices of A11, split 1, as well. {error}"
        ) from None
    return root_factor(elements, numbering, fixed)


def _read_once(matrix: PETSc.Mat, pc: PETSc.PC) -> tuple[Elements, FreeNumbering, Array]:
    """Return a matrix's present element matrices, their numbering and its diagonal on constrained rows, uncached."""
    elements = find_elements(matrix, pc, None, same_matrix=False)
    elements.prepare()
    numbering = FreeNumbering(elements)
    return elements, numbering, fixed_diagonal(matrix, numbering)
