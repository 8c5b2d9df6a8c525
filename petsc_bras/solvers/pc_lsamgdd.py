"""-pc_type lsamgdd: one V-cycle of LS-AMG-DD for a matrix A = G^H G, run by PCMG."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

from petsc4py import PETSc

from ..core.errors import BrasError
from ..core.inner import create_inner, destroy, set_up_inner
from ..core.matrices import as_aij
from ..frontends.attached import FACTOR_KEY
from ..native.carriers import carried, carry
from ..native.plugin import SCALAR
from ..schur.gram import check_factor
from ..schur.lsamgdd import hierarchy
from ..schur.lsamgdd.smoother import Schwarz
from .context import PCContext, reported
from .freshness import CacheEntry, Check, Depends
from .options import Option

THRESHOLD = Option(
    "pc_lsamgdd_threshold", 1.5, "Keep eigenvalues below 1 / (this times the largest row multiplicity)", limits=(1, 1e6)
)
MAX_LEVELS = Option("pc_lsamgdd_max_levels", 5, "The most levels", limits=(1, 64))
MAX_DENSITY = Option("pc_lsamgdd_max_density", 0.25, "A level denser than this is solved directly", limits=(0, 1))
_SETUP_EVENT, _CYCLE_EVENT = PETSc.Log.Event("LSAMGDDSetUp"), PETSc.Log.Event("LSAMGDDCycle")


def offer_factor(matrix: PETSc.Mat, make: Callable[[], PETSc.Mat]) -> None:
    """Let lsamgdd call `make` for a new factor, should it be given this matrix."""
    carry(matrix, FACTOR_KEY, make)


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


class _Multigrid:
    """Owns the levels, and the PC that runs them. The finest matrix is the user's, or is among the `copies`."""

    def __init__(self, levels: list[hierarchy.Level], cycle: PETSc.PC, copies: ExitStack) -> None:
        self.levels, self.cycle, self._copies = levels, cycle, copies
        #: V-cycles so far.
        self.count = 0

    def destroy(self) -> None:
        self.cycle.destroy()
        for number, level in enumerate(self.levels):
            destroy(level.smoother, level.prolongation, level.matrix if number else None)
        self._copies.close()


class LsamgddPC(PCContext):
    OPTIONS = (THRESHOLD, MAX_LEVELS, MAX_DENSITY)
    INNER_PREFIX = "lsamgdd_"

    def __init__(self) -> None:
        super().__init__()
        self._multigrid: CacheEntry[_Multigrid] = self.cache.entry(Depends.MATRICES)

    @property
    def multigrid(self) -> _Multigrid | None:
        return self._multigrid.value

    def refresh(self, pc: PETSc.PC, check: Check) -> _Multigrid:
        if not self.is_reused(pc, self._multigrid):
            self.cache.validate(self.settings, pc.getOperators()[1], check=check)
        return self._multigrid.get(lambda: self._build(pc))

    def _build(self, pc: PETSc.PC) -> _Multigrid:
        given = pc.getOperators()[1]
        attached = given.query(FACTOR_KEY)
        if attached is None:
            raise BrasError(
                "lsamgdd needs a Gram factor G of its matrix, with G^T G = A. Call petsc_bras.attach_factor(A, G), or "
                "use it under bras_schur, which makes the factor: -fieldsplit_1_pc_type bras_schur "
                "-fieldsplit_1_schur_pc_type lsamgdd."
            )
        with _SETUP_EVENT, self.inner_options_set(pc), ExitStack() as copies:
            matrix = copies.enter_context(as_aij(given, "lsamgdd's matrix"))
            is_matrix = isinstance(attached, PETSc.Mat)
            factor = copies.enter_context(as_aij(attached, "The Gram factor")) if is_matrix else carried(attached)()
            check_factor(matrix, factor)
            threshold, most, densest = self.settings[THRESHOLD], self.settings[MAX_LEVELS], self.settings[MAX_DENSITY]
            levels = hierarchy.build(matrix, factor, threshold=threshold, max_levels=most, max_density=densest)
            cycle = self._create_cycle(pc, levels[::-1])
            set_up_inner(pc, cycle)
            return _Multigrid(levels, cycle, copies.pop_all())

    @staticmethod
    def _create_cycle(pc: PETSc.PC, levels: list[hierarchy.Level]) -> PETSc.PC:
        """`levels` start with the coarsest."""
        cycle = create_inner(pc, LsamgddPC.INNER_PREFIX, "mg")
        cycle.setOperators(levels[-1].matrix)
        cycle.setMGLevels(len(levels))
        for number, level in enumerate(levels):
            down = cycle.getMGSmootherDown(number)
            down.setOperators(level.matrix)
            if level.prolongation is not None and level.smoother is not None:
                cycle.setMGInterpolation(number, level.prolongation)
                if SCALAR.kind == "c":  # PCMG would take the plain transpose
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

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        multigrid = self.refresh(pc, Check.STATES)
        multigrid.count += 1
        with _CYCLE_EVENT:
            multigrid.cycle.apply(x, y)

    def describe(self) -> Iterator[str]:
        yield ", ".join(
            f"{option.name.removeprefix('pc_lsamgdd_')} {value:g}" for option, value in self.settings.values.items()
        )
        if (multigrid := self.multigrid) is None:
            yield "not set up yet"
            return
        levels = multigrid.levels
        rows, nonzeros = [level.matrix.getSize()[0] for level in levels], [level.nonzeros for level in levels]
        comm, smoothers = levels[0].matrix.comm.tompi4py(), [level.smoother for level in levels if level.smoother]
        yield f"level sizes: {', '.join(map(str, rows))}"
        yield f"grid complexity: {sum(rows) / rows[0]:.2f}, operator complexity: {sum(nonzeros) / nonzeros[0]:.2f}"
        if smoothers:
            largest = ", ".join(str(max(comm.allgather(smoother.largest))) for smoother in smoothers)
            megabytes = comm.allreduce(sum(smoother.nbytes for smoother in smoothers)) / 1e6
            yield f"largest subdomains: {largest}; their factors take {megabytes:.3g} MB"
        yield f"V-cycles since set-up: {multigrid.count}"

    def inner(self) -> PETSc.PC | None:
        return None if self.multigrid is None else self.multigrid.cycle.getMGCoarseSolve().pc
