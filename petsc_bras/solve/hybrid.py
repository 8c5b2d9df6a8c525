"""Mixed solves: on the traces if the cells are the operator, and else by FGMRES on the operator. All collective."""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..core.fields import Norms
from ..core.inner import destroy
from ..core.probe import MISMATCH_LIMIT
from ..core.true_operator import TrueOperator
from ..native.kernels import Array
from ..native.plugin import EPSILON, SCALAR
from ..reduce.hybridization import HybridSystem
from ..reduce.null_traces import orthonormal
from .refinement import LEAST_GAIN, MOST_GAIN, ROUNDING_FLOOR, Measures, Outcome, Passes, Unreduced, outcome_of
from .traces import TraceSolver

#: The whole residual and each field's error may be this many tolerances. The first pass aims at one.
SLACK = 2
#: Cells that are this close to the operator differ from it by the order of their sums alone.
SAME_CELLS = 100 * EPSILON
#: A field at rest has no size to be accurate beside. Its jumps need only fall this far.
AT_REST = 1e-3 * EPSILON
#: For an operator that is not its cells: FGMRES's limits, and the loosest tolerance of the traces inside it.
RESTART, MOST_CORRECTIONS, INNER_GAIN = 50, 500, 1e-4


class _Flexible:
    """FGMRES on the balanced rows of the operator, with a pass through the cells as its preconditioner.

    It is also the context of its KSP's matrix and PC.
    """

    def __init__(self, cells: Passes, system: HybridSystem, traces: TraceSolver) -> None:
        self._cells, self._values, self._traces, matrix = cells, system.values, traces, cells.operator.matrix
        self.r = np.zeros(system.numbering.size, SCALAR)
        self._matrix = PETSc.Mat().createPython(matrix.getSizes(), self, comm=matrix.comm).setUp()
        self._x, self._b = self._matrix.createVecs()
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOperators(self._matrix)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(RESTART)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._scale * self._cells.operator.times(x.array_r, adjoint=self._adjoint)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.zeroEntries()
        gain = max(self._traces.petsc.ksp.rtol, INNER_GAIN)
        if self._cells.correct(x.array_r / self._scale, y.array, gain, adjoint=self._adjoint) == Outcome.FAILED:
            y.set(math.inf)

    def solve(self, f: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        fields, self._adjoint = self._values.fields, adjoint
        self._scale = fields.spread(self._values.sizes[adjoint].rows[[*fields.names]])
        self._b.array[:] = self._scale * self.r
        self.ksp.setTolerances(rtol=max(gain or 0, MOST_GAIN), max_it=MOST_CORRECTIONS)
        self.ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.ksp.solve(self._b, self._x)
        return outcome_of(self.ksp)

    def solution(self) -> Array:
        return self._x.array_r

    def release(self) -> None:
        destroy(self.ksp, self._matrix, self._x, self._b)


class HybridSolver:
    """It holds for the operator as it was when created, from which the cells differ by `mismatch`. It owns `traces`."""

    def __init__(
        self,
        operator: TrueOperator,
        system: HybridSystem,
        traces: TraceSolver,
        null: dict[bool, Array],
        mismatch: float,
    ) -> None:
        self.operator, self.system, self.traces, self.mismatch = operator, system, traces, mismatch
        self.flexible: _Flexible | None = None
        if mismatch > MISMATCH_LIMIT:
            self.flexible = _Flexible(Passes(operator, system, traces), system, traces)
            return
        for adjoint, rows in null.items():
            vectors = np.zeros((len(rows), system.numbering.size), SCALAR)
            for vector, y in zip(vectors, rows, strict=True):
                system.recover(np.zeros_like(vector), np.append(y, 0), vector, adjoint=adjoint)
            operator.unreachable[not adjoint] = orthonormal(vectors, system)

    def norms(self, x: Array, *, adjoint: bool) -> Norms:
        """Over the free rows. `times_root` is the size of the terms in the product with x."""
        values = self.system.values
        return values.fields.norms(x, values.sizes[adjoint].columns, self.operator.matrix)

    def solve(self, b: Array, x: Array, *, adjoint: bool, has_changed: Callable[[], bool]) -> Outcome:
        """For the part of b that the operator can reach, to the relative tolerance of the traces' KSP."""
        self.traces.begin()
        x.fill(0)
        run = _Solve(self, b := self.operator.consistent(b, adjoint=adjoint), adjoint=adjoint)
        passes = Passes(self.operator, run if self.flexible is None else Unreduced(self.operator), run)
        outcome = passes.solve(b, x, b, run, adjoint=adjoint, has_changed=has_changed)
        if self.operator.unreachable:  # what the adjoint cannot reach is the null space
            x[:] = self.operator.consistent(x, adjoint=not adjoint)
        self.traces.end()
        return outcome

    def destroy(self) -> None:
        if self.flexible is not None:
            self.flexible.release()
        destroy(self.traces, self.operator)


class _Solve:
    """The reduction, the reduced solver and the judge of one solve.

    The whole residual must fall by the tolerance, and each field's relative error be below it. Where the cells'
    inverses are the operator's to well within that, the error shows as the jump between the two copies of a DOF.
    Otherwise it is taken to be the correction that the next pass makes.
    """

    def __init__(self, of: HybridSolver, b: Array, *, adjoint: bool) -> None:
        self._of, self._b, self._adjoint, values = of, b, adjoint, of.system.values
        self._inner = of.flexible or of.traces
        self.r, self.solution = self._inner.r, self._inner.solution
        self._sizes, self._tolerance = values.sizes[adjoint], of.traces.petsc.ksp.rtol
        self._load = math.hypot(*of.norms(b, adjoint=adjoint).plain)
        self._mismatch = of.mismatch if of.mismatch > SAME_CELLS else 0
        self._by_jumps = of.flexible is None and EPSILON * values.condition <= self._tolerance
        self._before: Array | None = None
        self.reduce, self._may_top_up = of.system.reduce, False
        #: The norms of the jumps and of x after the first pass, if they have been taken.
        self._account: tuple[Norms, Norms] | None = None

    def _jumps(self, jump: Array) -> Norms:
        """`times_root` is about the whole residual that they leave."""
        return self._of.system.values.trace_fields.norms(jump, self._sizes.jumps, self._of.operator.matrix)

    def solve(self, f: Array, gain: float | None, *, adjoint: bool) -> Outcome:
        if first := gain is None and self._of.flexible is None:
            start = self._jumps(self.r)
            self._start, residual = math.hypot(*start.plain), math.hypot(*start.times_root)
            wanted = self._tolerance * self._load / residual if residual > 0 else 1
            gain = min(self._tolerance, max(wanted, MOST_GAIN))
        outcome = self._inner.solve(f, self._tolerance if gain is None else gain, adjoint=adjoint)
        self._may_top_up = first and self._by_jumps and outcome == Outcome.CONVERGED
        return outcome

    def recover(self, f: Array, y: Array, x: Array, *, adjoint: bool) -> None:
        """A first pass that just misses by its own account goes on. The jumps are its residual, and cost no product."""
        system = self._of.system
        system.recover(f, y, x, adjoint=adjoint)
        if not self._may_top_up:
            return
        self._account = self._jumps(system.jump), self._of.norms(x, adjoint=adjoint)
        errors = self._errors(*self._account)
        if not errors.unmet.any() or not (LEAST_GAIN * errors.values <= errors.limits).all():
            return
        self.r[:], jump, nothing = -system.jump, system.jump.copy(), np.zeros_like(f)
        if self._inner.solve(nothing, LEAST_GAIN, adjoint=adjoint) == Outcome.CONVERGED:
            system.recover(nothing, self.solution(), x, adjoint=adjoint)
            system.jump += jump
            self._account = None

    def _errors(self, jumps: Norms, sizes: Norms) -> Measures:
        values = self._of.system.values
        names, size_of = [*values.trace_fields.names], dict(zip(values.fields.names, sizes.plain, strict=True))
        means = np.array([size_of.get(name, 0) for name in names]) / self._sizes.units[names]
        return Measures(jumps.plain, np.maximum(SLACK * self._tolerance * means, AT_REST * self._start))

    def is_sure(self, x: Array) -> bool:
        if not self._by_jumps:
            return False
        jumps, sizes = self._account or (self._jumps(self._of.system.jump), self._of.norms(x, adjoint=self._adjoint))
        drift = (self._mismatch + EPSILON * (4 + self._of.system.values.condition / 8)) * math.hypot(*sizes.times_root)
        errors, units = self._errors(jumps, sizes), self._sizes.units[[*self._of.system.values.fields.names]]
        # What the cells miss of the largest field's terms must be small beside every field that has traces.
        self._by_jumps = bool((self._mismatch * math.hypot(*sizes.plain / units) <= errors.limits).all())
        residual = math.hypot(*jumps.times_root, drift)
        return self._by_jumps and residual <= SLACK * self._tolerance * self._load and not errors.unmet.any()

    def measure(self, r: Array, x: Array) -> Measures:
        of, rows = self._of, self._of.operator.rows
        sizes = of.norms(x, adjoint=self._adjoint)
        if self._by_jumps:
            errors = self._errors(self._jumps(of.system.jump), sizes)
        else:
            change = np.full_like(sizes.plain, math.inf)
            if self._before is not None:
                change = of.norms(x - self._before, adjoint=self._adjoint).plain
            errors, self._before = Measures(change, SLACK * self._tolerance * sizes.plain), x.copy()
        free = math.hypot(*of.norms(r, adjoint=self._adjoint).plain)
        fixed, given = np.sqrt(of.operator.comm.allreduce((np.abs([r[rows], self._b[rows]]) ** 2).sum(axis=1)))
        limit = max(SLACK * self._tolerance * self._load, 2 * EPSILON * math.hypot(*sizes.times_root))
        limits = limit, max(limit, (SLACK * self._tolerance + 4 * EPSILON) * given)
        return Measures(np.append((free, fixed), errors.values), np.append(limits, errors.limits))

    def is_rounding(self, r: Array, x: Array) -> bool:
        of, terms = self._of, self._of.operator.terms(x, adjoint=self._adjoint)
        scale = self._sizes.rows[[*of.system.values.fields.names]]
        left, *right = (math.hypot(*scale * of.norms(v, adjoint=self._adjoint).plain) for v in (r, self._b, terms))
        return left <= ROUNDING_FLOOR * sum(right)
