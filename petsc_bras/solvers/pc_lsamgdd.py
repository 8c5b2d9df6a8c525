"""-pc_type lsamgdd: one V-cycle of LS-AMG-DD for a matrix A = G^H G, run by PCMG."""

from collections.abc import Callable, Iterator

from petsc4py import PETSc

from ..algebra.gram import check_factor
from ..algebra.lsamgdd import hierarchy
from ..algebra.lsamgdd.smoother import Schwarz
from ..algebra.matrices import as_aij
from ..errors import BrasError
from ..native.plugin import SCALAR
from .context import Context, apply_transpose, carried, carry, create_inner, destroy, reported, set_up_inner
from .options import Option

THRESHOLD = Option(
    "pc_lsamgdd_threshold", 1.5, "Keep eigenvalues below 1 / (this times the largest row multiplicity)", limits=(1, 1e6)
)
MAX_LEVELS = Option("pc_lsamgdd_max_levels", 5, "The most levels", limits=(1, 64))
MAX_DENSITY = Option("pc_lsamgdd_max_density", 0.25, "A level denser than this is solved directly", limits=(0, 1))
_KEY = "petsc_bras_gram_factor"
_SETUP_EVENT, _CYCLE_EVENT = PETSc.Log.Event("LSAMGDDSetUp"), PETSc.Log.Event("LSAMGDDCycle")


def offer_factor(matrix: PETSc.Mat, make: Callable[[], PETSc.Mat]) -> None:
    """Let lsamgdd call `make` for a new factor, should it be given this matrix."""
    carry(matrix, _KEY, make)


def attach_factor(matrix: PETSc.Mat, factor: PETSc.Mat) -> None:
    """Give `-pc_type lsamgdd` an assembled G with G^H G = matrix.

    It is read at each set-up, and stays yours. Collective.
    """
    if not isinstance(matrix, PETSc.Mat) or not isinstance(factor, PETSc.Mat):
        raise BrasError("attach_factor() takes two PETSc matrices: A, and G with G^T G = A.")
    matrix.compose(_KEY, factor)


class _Sweep:
    """The context of a level's smoother."""

    def __init__(self, smoother: Schwarz, *, backward: bool) -> None:
        self._smoother, self._backward = smoother, backward

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._smoother.sweep(x, y, backward=self._backward)


def _smooth_with(ksp: PETSc.KSP, sweep: _Sweep) -> None:
    ksp.setType("richardson")
    ksp.setTolerances(max_it=1)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(sweep)


class LsamgddPC(Context):
    OPTIONS = (THRESHOLD, MAX_LEVELS, MAX_DENSITY)

    def __init__(self) -> None:
        super().__init__()
        self._levels: list[hierarchy.Level] = []
        self._cycle: PETSc.PC | None = None
        #: V-cycles since the last set-up.
        self.cycles = 0

    def reset(self, owner: PETSc.Object) -> None:
        destroy(self._cycle)
        for number, level in enumerate(self._levels):
            destroy(level.smoother, level.prolongation, level.matrix if number else None)
        self._cycle, self._levels, self.cycles = None, [], 0

    @reported
    def setUp(self, pc: PETSc.PC) -> None:
        self.reset(pc)
        given = pc.getOperators()[1]
        attached = given.query(_KEY)
        if attached is None:
            raise BrasError(
                "lsamgdd needs a Gram factor G of its matrix, with G^T G = A. Call petsc_bras.attach_factor(A, G), or "
                "use it under bras_schur, which makes the factor: -fieldsplit_1_pc_type bras_schur "
                "-fieldsplit_1_schur_pc_type lsamgdd."
            )
        with _SETUP_EVENT:
            matrix = as_aij(given, "lsamgdd's matrix")
            factor = as_aij(attached, "The Gram factor") if isinstance(attached, PETSc.Mat) else carried(attached)()
            check_factor(matrix, factor)
            limits = {"max_levels": self.settings[MAX_LEVELS], "max_density": self.settings[MAX_DENSITY]}
            self._levels = hierarchy.build(matrix, factor, threshold=self.settings[THRESHOLD], **limits)
            factor.destroy()
            self._cycle = self._create_cycle(pc)
            set_up_inner(pc, self._cycle)

    def _create_cycle(self, pc: PETSc.PC) -> PETSc.PC:
        cycle, levels = create_inner(pc, "lsamgdd_", "mg"), self._levels[::-1]
        cycle.setOperators(levels[-1].matrix)
        cycle.setMGLevels(len(levels))
        for number, level in enumerate(levels):
            down = cycle.getMGSmootherDown(number)
            down.setOperators(level.matrix)
            if level.prolongation is not None and level.smoother is not None:
                cycle.setMGInterpolation(number, level.prolongation)
                restriction = level.prolongation.hermitianTranspose(PETSc.Mat())
                cycle.setMGRestriction(number, restriction)
                restriction.destroy()
                up = cycle.getMGSmootherUp(number)
                up.setOperators(level.matrix)
                _smooth_with(down, _Sweep(level.smoother, backward=False))
                _smooth_with(up, _Sweep(level.smoother, backward=True))
        coarse = cycle.getMGCoarseSolve()
        coarse.setOptionsPrefix(f"{cycle.getOptionsPrefix()}mg_coarse_")
        coarse.setType("preonly")
        if PETSc.Sys.hasExternalPackage("mumps") and SCALAR.kind != "c":
            levels[0].matrix.setOption(PETSc.Mat.Option.SPD, True)
            coarse.pc.setType("cholesky")
            coarse.pc.setFactorSolverType("mumps")
        else:
            coarse.pc.setType("lu" if pc.comm.size == 1 else "redundant")
        coarse.setFromOptions()
        return cycle

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self._cycle is not None
        self.cycles += 1
        with _CYCLE_EVENT:
            self._cycle.apply(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        apply_transpose(self.apply, pc, x, y)

    def describe(self) -> Iterator[str]:
        yield ", ".join(
            f"{option.name.removeprefix('pc_lsamgdd_')} {value:g}" for option, value in self.settings.items()
        )
        if not self._levels:
            yield "not set up yet"
            return
        rows, nonzeros = (
            [level.matrix.getSize()[0] for level in self._levels],
            [level.nonzeros for level in self._levels],
        )
        comm, smoothers = (
            self._levels[0].matrix.comm.tompi4py(),
            [level.smoother for level in self._levels if level.smoother],
        )
        yield f"level sizes: {', '.join(map(str, rows))}"
        yield f"grid complexity: {sum(rows) / rows[0]:.2f}, operator complexity: {sum(nonzeros) / nonzeros[0]:.2f}"
        if smoothers:
            largest = ", ".join(str(max(comm.allgather(smoother.largest))) for smoother in smoothers)
            megabytes = comm.allreduce(sum(smoother.nbytes for smoother in smoothers)) / 1e6
            yield f"largest subdomains: {largest}; their factors take {megabytes:.3g} MB"
        yield f"V-cycles since set-up: {self.cycles}"

    def inner(self) -> PETSc.PC | None:
        return None if self._cycle is None else self._cycle.getMGCoarseSolve().pc
