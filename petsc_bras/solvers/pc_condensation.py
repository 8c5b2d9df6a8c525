"""-pc_type bras_condensation: solve any sum of element matrices by eliminating the DOFs that lie in one cell."""

from petsc4py import PETSc

from ..core.errors import BrasError
from ..precond.base import Preconditioner
from ..precond.incomplete import Incomplete
from ..precond.two_level import two_level_methods
from ..reduce.base import Values
from ..reduce.elimination import CellElimination
from ..solve.mixed import MixedSolver
from ..solve.trace_ksp import TraceKSP
from .freshness import CacheEntry, Depends, Source
from .pc_reduction import ReductionPC


class CondensationPC(ReductionPC[CellElimination]):
    """Context of -pc_type bras_condensation. One application is a whole solve."""

    NAME = "bras_condensation"
    INNER_PREFIX = "condensed_"
    SET_UP_EVENT = PETSc.Log.Event("BRASCondenseSetUp")
    #: With a factor, GMRES would substitute twice for its one iteration.
    GENERAL_KSP = "fgmres"

    def __init__(self) -> None:
        super().__init__()
        #: Holds True once the iterative preconditioners have broken down. Only the factor is used from then on.
        self._has_broken_down: CacheEntry[bool] = self.cache.entry(Depends.PATTERN)
        #: Whether the latest selector has been given an iterative preconditioner.
        self._offers_iteration = False

    @property
    def condensed_ksp(self) -> PETSc.KSP | None:
        """The KSP of the condensed system, once the PC has been set up."""
        return self.reduced_ksp

    def without_elements(self, error: BrasError) -> BrasError:
        return BrasError(
            f"bras_condensation has no usable element matrices for the system. {error}", refusal=error.refusal
        )

    def make_system(self, source: Source) -> CellElimination:
        return CellElimination(source.elements, source.numbering)

    def fill(self, system: CellElimination, *, is_operator: bool) -> Values:
        return system.fill(probed=not is_operator)

    def suits_cg(self, values: Values) -> bool:
        return values.is_definite and not self._has_broken_down.value

    def iterative_methods(
        self, system: CellElimination, traces: TraceKSP
    ) -> tuple[list[Preconditioner], Preconditioner | None]:
        values = system.values
        is_indefinite = system.needs_pivoting or (values.is_hermitian and not values.is_definite)
        self._offers_iteration = not (is_indefinite or self._has_broken_down.value)
        if not self._offers_iteration:
            return [], None

        owner = traces.ksp.getPC()
        options = traces.options or {}
        if not system.has_only_traces:
            return [Incomplete(system, owner, options)], None

        jacobi, incomplete = two_level_methods(system, owner, traces.coarse, options)
        if values.is_hermitian and values.trace_fields.count == 1 and not traces.has_options("smoother_"):
            return [jacobi, incomplete], None
        return [incomplete], None

    def take_another_way(self) -> bool:
        if not self._offers_iteration or self._traces is None or not self._traces.has_default_pc:
            return False
        self._offers_iteration = False
        self._has_broken_down.value = True
        return True

    def describe_system(self, solver: MixedSolver) -> str:
        kind = "symmetric" if solver.system.is_hermitian else "nonsymmetric"
        line = f"{kind} condensed system of {solver.system.reduced.global_size} DOFs"
        if self._has_broken_down.value:
            line += ", on which the iteration has broken down"
        return line
