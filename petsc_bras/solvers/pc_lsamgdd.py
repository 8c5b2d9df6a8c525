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
_SETUP_EVENT = PETSc.Log.Event("LSAMGDDSetUp")
_CYCLE_EVENT = PETSc.Log.Event("LSAMGDDCycle")


def offer_factor(matrix: PETSc.Mat, make: Callable[[], PETSc.Mat]) -> None:
    """Attach a function that returns a new Gram factor. It is called only if lsamgdd is given this matrix."""
    carry(matrix, FACTOR_KEY, make)


class _Multigrid:
    """Owner of the levels, the finest first, and of the PCMG that runs them.

    The finest matrix is not destroyed with the others: it is either the user's, or one of the converted `copies`.
    """

    def __init__(self, levels: list[hierarchy.Level], cycle: PETSc.PC, copies: ExitStack) -> None:
        self.levels = levels
        self.cycle = cycle
        self._copies = copies
        #: The number of V-cycles since set-up.
        self.count = 0

    def destroy(self) -> None:
        self.cycle.destroy()
        for number, level in enumerate(self.levels):
            destroy(level.smoother, level.prolongation)
            if number > 0:
                destroy(level.matrix)
        self._copies.close()

    def describe(self) -> Iterator[str]:
        """Yield the sizes and costs of the levels, for -ksp_view. Collective."""
        rows = [level.matrix.getSize()[0] for level in self.levels]
        nonzeros = [level.nonzeros for level in self.levels]
        yield f"level sizes: {', '.join(map(str, rows))}"
        yield f"grid complexity: {sum(rows) / rows[0]:.2f}, operator complexity: {sum(nonzeros) / nonzeros[0]:.2f}"

        smoothers = [level.smoother for level in self.levels if level.smoother is not None]
        if smoothers:
            comm = self.levels[0].matrix.comm.tompi4py()
            largest = [max(comm.allgather(smoother.largest)) for smoother in smoothers]
            megabytes = comm.allreduce(sum(smoother.nbytes for smoother in smoothers)) / 1e6
            yield f"largest subdomains: {', '.join(map(str, largest))}; their factors take {megabytes:.3g} MB"

        yield f"V-cycles since set-up: {self.count}"


class LsamgddPC(PCContext):
    """The context of -pc_type lsamgdd."""

    OPTIONS = (THRESHOLD, MAX_LEVELS, MAX_DENSITY)
    INNER_PREFIX = "lsamgdd_"

    def __init__(self) -> None:
        super().__init__()
        self._multigrid: CacheEntry[_Multigrid] = self.cache.entry(Depends.MATRICES)

    @property
    def multigrid(self) -> _Multigrid | None:
        """The hierarchy, once it has been set up."""
        return self._multigrid.value

    def refresh(self, pc: PETSc.PC, check: Check) -> _Multigrid:
        """Return the up-to-date hierarchy."""
        if not self.is_reused(pc, self._multigrid):
            self.cache.validate(self.settings, pc.getOperators()[1], check=check)
        return self._multigrid.get(lambda: self._build(pc))

    def _build(self, pc: PETSc.PC) -> _Multigrid:
        pmat = pc.getOperators()[1]
        attached = pmat.query(FACTOR_KEY)
        if attached is None:
            raise BrasError(
                "lsamgdd needs a Gram factor G of its matrix, with G^T G = A. Call petsc_bras.attach_factor(A, G), or "
                "use it under bras_schur, which makes the factor: -fieldsplit_1_pc_type bras_schur "
                "-fieldsplit_1_schur_pc_type lsamgdd."
            )

        # If anything fails, `copies` destroys the matrices that were converted to AIJ. Otherwise it is handed on.
        with _SETUP_EVENT, self.inner_options_set(pc), ExitStack() as copies:
            matrix = copies.enter_context(as_aij(pmat, "lsamgdd's matrix"))
            if isinstance(attached, PETSc.Mat):  # by attach_factor
                factor = copies.enter_context(as_aij(attached, "The Gram factor"))
            else:  # by offer_factor
                make_factor = carried(attached)
                factor = make_factor()
            check_factor(matrix, factor)

            levels = hierarchy.build(
                matrix,
                factor,
                threshold=self.settings[THRESHOLD],
                max_levels=self.settings[MAX_LEVELS],
                max_density=self.settings[MAX_DENSITY],
            )
            cycle = create_inner(pc, self.INNER_PREFIX, "mg")
            _configure_cycle(cycle, levels)
            set_up_inner(pc, cycle)
            return _Multigrid(levels, cycle, copies.pop_all())

    @reported
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Apply one V-cycle to `x`."""
        multigrid = self.refresh(pc, Check.STATES)
        multigrid.count += 1
        with _CYCLE_EVENT:
            multigrid.cycle.apply(x, y)

    def describe(self) -> Iterator[str]:
        """Yield the lines of -ksp_view. Collective."""
        yield ", ".join(
            f"{option.name.removeprefix('pc_lsamgdd_')} {value:g}" for option, value in self.settings.values.items()
        )
        if self.multigrid is None:
            yield "not set up yet"
        else:
            yield from self.multigrid.describe()

    def inner(self) -> PETSc.PC | None:
        """Return the solver of the coarsest level, once it has been set up."""
        if self.multigrid is None:
            return None
        return self.multigrid.cycle.getMGCoarseSolve().pc


def _configure_cycle(cycle: PETSc.PC, levels: list[hierarchy.Level]) -> None:
    """Give a PCMG the matrices, transfers and smoothers of the levels, which start with the finest."""
    cycle.setOperators(levels[0].matrix)
    cycle.setMGLevels(len(levels))

    # PCMG numbers its levels from the coarsest.
    for number, level in enumerate(reversed(levels)):
        pre_smoother = cycle.getMGSmootherDown(number)
        pre_smoother.setOperators(level.matrix)
        if level.prolongation is None or level.smoother is None:
            continue  # the coarsest level has neither

        _set_transfers(cycle, number, level.prolongation)
        post_smoother = cycle.getMGSmootherUp(number)
        post_smoother.setOperators(level.matrix)
        _smooth_with(pre_smoother, _Sweep(level.smoother, backward=False))
        _smooth_with(post_smoother, _Sweep(level.smoother, backward=True))

    _configure_coarse_solver(cycle, levels[-1].matrix)


def _set_transfers(cycle: PETSc.PC, number: int, prolongation: PETSc.Mat) -> None:
    """Set the prolongation to a level, with its adjoint as the restriction."""
    cycle.setMGInterpolation(number, prolongation)
    if SCALAR.kind == "c":  # PCMG would take the plain transpose
        restriction = prolongation.hermitianTranspose(PETSc.Mat())
        cycle.setMGRestriction(number, restriction)
        restriction.destroy()


def _configure_coarse_solver(cycle: PETSc.PC, matrix: PETSc.Mat) -> None:
    """Solve the coarsest level directly, unless the user's options say otherwise."""
    coarse = cycle.getMGCoarseSolve()
    coarse.setOptionsPrefix(f"{cycle.getOptionsPrefix()}mg_coarse_")
    coarse.setType("preonly")
    if PETSc.Sys.hasExternalPackage("mumps") and SCALAR.kind != "c":
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        coarse.pc.setType("cholesky")
        coarse.pc.setFactorSolverType("mumps")
    elif cycle.comm.size == 1:
        coarse.pc.setType("lu")
    else:
        coarse.pc.setType("redundant")
    coarse.setFromOptions()


class _Sweep:
    """The context of a Python PC that applies one Schwarz sweep, forwards or backwards."""

    def __init__(self, smoother: Schwarz, *, backward: bool) -> None:
        self._smoother = smoother
        self._backward = backward

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._smoother.sweep(x, y, backward=self._backward)


def _smooth_with(ksp: PETSc.KSP, sweep: _Sweep) -> None:
    """Make a level's smoother one Richardson step with this sweep."""
    ksp.setType("richardson")
    ksp.setTolerances(max_it=1)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(sweep)
