"""-pc_type bras_schur: approximate the inverse of a fieldsplit's Schur complement S by that of A11 - A10 X A01."""

import functools
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..algebra.assembly import AssembledInverse
from ..algebra.gram import bras_factor, inverse_factor, root_factor, schur_factor
from ..algebra.matrices import as_aij
from ..algebra.schur import SchurProduct, cell_constants, diagonal_inverse
from ..algebra.weights import WEIGHTS as WEIGHT_KINDS
from ..errors import BrasError
from ..native import plugin
from ..native.plugin import matrix_state
from . import pc_bras
from .context import Context, create_inner, destroy, reported, set_up_inner
from .options import Option
from .pc_lsamgdd import offer_factor
from .source import Source

INVERSE = Option("pc_bras_schur_inverse", "bras", "The X in the Schur complement", ("bras", "diagonal"))
WEIGHTS = Option(
    "pc_bras_schur_weights", "auto", "The weights of that X; auto follows split 0", ("auto", *WEIGHT_KINDS)
)
_SETUP_EVENT = PETSc.Log.Event("BRASSchurSetUp")


def first_split(pc: PETSc.PC) -> PETSc.PC:
    """The PC with which the Schur complement, `pc`'s operator, solves split 0. It has that split's DM."""
    schur, key = pc.getOperators()[0], "petsc_bras_first_split"
    plugin.call("PetscBrasComposeFirstSplit", schur, key)
    ksp = schur.query(key)
    schur.compose(key, None)
    return ksp.getPC()


def _gram_factor(
    a00: PETSc.Mat, a01: PETSc.Mat, a11: PETSc.Mat, dms: tuple[PETSc.DM, PETSc.DM], weights: str | None
) -> PETSc.Mat:
    """[G_C; G_X A01] with C = |A11|, for an inner lsamgdd."""
    if weights is None:
        of_inverse = inverse_factor(a00)
    else:
        first = Source.find(a00, dms[0], None)
        of_inverse = bras_factor(first.elements, first.numbering, weights, first.fixed_diagonal)
    of_a11 = None
    if a11 and as_aij(a11, "A11").norm() > 0:
        try:
            second = Source.find(a11, dms[1], None)
        except BrasError as error:
            raise BrasError(
                f"For lsamgdd, bras_schur needs the element matrices of A11, split 1, as well. {error}"
            ) from None
        of_a11 = root_factor(second.elements, second.numbering, second.fixed_diagonal)
    factor = schur_factor(of_inverse, a01, of_a11)
    destroy(of_inverse, of_a11)
    return factor


class SchurPC(Context):
    """The inner solver gets diag(sign) S, whose diagonal is positive, and so applies to diag(sign) times the vector."""

    OPTIONS = (INVERSE, WEIGHTS)

    def __init__(self) -> None:
        super().__init__()
        self._product = SchurProduct()
        self._inner: PETSc.PC | None = None
        self._source: Source | None = None
        self._own: AssembledInverse | None = None
        self._diagonal: PETSc.Mat | None = None
        self._sign: PETSc.Vec | None = None
        self._work: PETSc.Vec | None = None
        self._states: list[tuple[int, ...]] = []
        self._summary = ""

    def reset(self, owner: PETSc.Object) -> None:
        destroy(self._inner, self._product, self._own, self._diagonal, self._sign, self._work)
        self._inner = self._source = self._own = self._diagonal = self._sign = self._work = None
        self._states = []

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

    @reported
    def setUp(self, pc: PETSc.PC) -> None:
        self._refresh(pc)

    def _refresh(self, pc: PETSc.PC) -> None:
        """Every application comes here too: our Pmat is often a zero A11, whose state never tells PETSc of a change."""
        blocks = self._blocks(pc)
        states = [matrix_state(block) for block in blocks if block]
        if states == self._states:
            return
        if [state[:2] for state in states] != [state[:2] for state in self._states]:
            self.reset(pc)
        with _SETUP_EVENT:
            self._build(pc, *blocks)
        self._states = [matrix_state(block) for block in blocks if block]

    def _inverse(self, pc: PETSc.PC, a00: PETSc.Mat) -> tuple[PETSc.Mat, str | None]:
        """X, and its weights unless it is the diagonal's inverse."""
        if self.settings[INVERSE] == "diagonal":
            self._diagonal, self._summary = diagonal_inverse(a00, self._diagonal), "X: the inverse of the diagonal"
            return self._diagonal, None
        first = first_split(pc)
        context = first.getPythonContext() if first.getType() == "bras" else None
        theirs = context.settings[pc_bras.WEIGHTS] if context else pc_bras.WEIGHTS.default
        weights = str(theirs) if self.settings[WEIGHTS] == "auto" else self.settings[WEIGHTS]
        self._summary = f"X: BRAS with {weights} weights"
        if context and weights == theirs and context.settings[pc_bras.STORAGE] == "aij":
            self._summary += ", shared with split 0"
            return context.assembled(first), weights
        source = self._find_source(pc, a00)
        if self._own is None or source is not self._source:
            destroy(self._own)
            self._own = AssembledInverse(source.elements, source.numbering)
        self._source = source
        self._own.fill(weights, source.fixed_diagonal)
        return self._own.matrix, weights

    def _find_source(self, pc: PETSc.PC, a00: PETSc.Mat) -> Source:
        try:
            return Source.find(a00, first_split(pc).getDM(), self._source)
        except BrasError as error:
            raise BrasError(
                f"bras_schur has no usable element matrices for the block that it eliminates, split 0. {error} "
                f"-{pc.getOptionsPrefix() or ''}{INVERSE.name} diagonal needs none."
            ) from None

    def _build(self, pc: PETSc.PC, a00: PETSc.Mat, a01: PETSc.Mat, a10: PETSc.Mat, a11: PETSc.Mat) -> None:
        inverse, weights = self._inverse(pc, a00)
        matrix = self._product.update(inverse, a01, a10, a11)
        destroy(self._sign, self._work)
        self._sign, self._work = matrix.getDiagonal(), matrix.createVecLeft()
        self._sign.array[:] = np.where(self._sign.array_r.real < 0, -1, 1)
        matrix.diagonalScale(L=self._sign)
        dms = first_split(pc).getDM(), pc.getDM()
        offer_factor(matrix, functools.partial(_gram_factor, a00, a01, a11, dms, weights))
        holders = [holder for holder in (*pc.getOperators(), a11) if holder]
        if null := next(filter(None, (holder.getNullSpace() for holder in holders)), None):
            matrix.setNullSpace(null)
        if near := next(filter(None, (holder.getNearNullSpace() for holder in holders)), None):
            matrix.setNearNullSpace(near)
        if self._inner is not None:
            self._inner.setOperators(matrix)
        else:
            self._inner = self._create_inner(pc, matrix, a10, near or null)
        set_up_inner(pc, self._inner)

    @staticmethod
    def _create_inner(pc: PETSc.PC, matrix: PETSc.Mat, a10: PETSc.Mat, constants: PETSc.NullSpace | None) -> PETSc.PC:
        inner = create_inner(pc, "schur_", "none")
        inner.setType(PETSc.Options(inner.getOptionsPrefix()).getString("pc_type", "gamg"))
        inner.setOperators(matrix)
        if inner.getType() == "mg":
            vectors = constants.getVecs() if constants else []
            prolongation = cell_constants(a10, vectors[0].array_r if vectors else None)
            inner.setMGLevels(2)
            inner.setMGInterpolation(1, prolongation)
            prolongation.destroy()
            plugin.call("PetscBrasGalerkin", inner)
            inner.getMGCoarseSolve().getPC().setType("gamg")
        inner.setFromOptions()
        return inner

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._refresh(pc)
        assert self._inner is not None and self._work is not None
        self._work.pointwiseMult(self._sign, x)
        self._inner.apply(self._work, y)

    @reported
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._refresh(pc)
        assert self._inner is not None
        self._inner.applyTranspose(x, y)
        y.pointwiseMult(self._sign, y)

    def describe(self) -> Iterator[str]:
        if self._inner is None or self._sign is None:
            yield f"X: {self.settings[INVERSE]}; not set up yet"
            return
        yield self._summary
        negative = round((self._sign.getSize() - self._sign.sum().real) / 2)
        yield f"inner solver, on A11 - A10 X A01 with {negative} of its {self._sign.getSize()} rows negated:"

    def inner(self) -> PETSc.PC | None:
        return self._inner
