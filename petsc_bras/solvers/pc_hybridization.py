"""-pc_type bras_hybridization: solve a whole mixed system through its element inverses."""

from petsc4py import PETSc

from ..core.errors import BrasError
from ..precond.base import Preconditioner
from ..precond.two_level import two_level_methods
from ..reduce.base import Values
from ..reduce.hybridization import Hybridization
from ..solve.mixed import MixedSolver
from ..solve.trace_ksp import TraceKSP
from .freshness import Source
from .pc_reduction import ReductionPC


class HybridizationPC(ReductionPC[Hybridization]):
    """Context of -pc_type bras_hybridization. One application is a whole solve."""

    NAME = "bras_hybridization"
    INNER_PREFIX = "trace_"
    SET_UP_EVENT = PETSc.Log.Event("BRASHybridSetUp")

    @property
    def trace_ksp(self) -> PETSc.KSP | None:
        """The KSP of the trace system, once the PC has been set up."""
        return self.reduced_ksp

    def without_elements(self, error: BrasError) -> BrasError:
        return BrasError(
            f"bras_hybridization has no usable element matrices for the system. {error} Where only the first "
            "block has them, use fieldsplit with bras_schur.",
            refusal=error.refusal,
        )

    def make_system(self, source: Source) -> Hybridization:
        return Hybridization(source.elements, source.numbering)

    def fill(self, system: Hybridization, *, is_operator: bool) -> Values:
        return system.fill()

    def iterative_methods(
        self, system: Hybridization, traces: TraceKSP
    ) -> tuple[list[Preconditioner], Preconditioner | None]:
        jacobi, incomplete = two_level_methods(system, traces.ksp.getPC(), traces.coarse, traces.options or {})
        # The traces of several fields are coupled too strongly for block Jacobi, which also has no options.
        needs_incomplete = system.values.trace_fields.count > 1 or traces.has_options("smoother_")
        return [jacobi, incomplete], incomplete if needs_incomplete else None

    def describe_system(self, solver: MixedSolver) -> str:
        kind = "symmetric" if solver.system.is_hermitian else "nonsymmetric"
        return f"{kind} system of {solver.system.reduced.global_size} traces"
