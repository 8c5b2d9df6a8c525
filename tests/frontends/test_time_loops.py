"""Firedrake operators that change, or are kept, between solves."""

import firedrake as fd
import numpy as np
import pytest

import petsc_bras
from petsc_bras.bench.problems.meshes import rotated_stretch, unit_mesh
from petsc_bras.bench.problems.system import random_rhs

from cases import mass, square, zero_on
from helpers import COMM, SOLVERS, assert_same, events, view_of
from stateful import play

pytestmark = [pytest.mark.mpi, pytest.mark.quick]
FAST = SOLVERS["fast"] | {"ksp_rtol": 1e-10}
strict = pytest.mark.filterwarnings("error::RuntimeWarning")


class Forms:
    def __init__(self):
        self.mesh = unit_mesh(2, 4)
        self.space = fd.FunctionSpace(self.mesh, "CG", 2)
        self.weights = [fd.Function(fd.FunctionSpace(self.mesh, "DG", 0)).assign(1) for _ in range(2)]
        self.constant, self.bcs = fd.Constant(1.0), [zero_on(self.space, 1)]
        self.forms = [mass(self.space, self.constant * weight) for weight in self.weights]
        self.actions = {
            "coefficient": self.change,
            "constant": lambda rng: self.constant.assign(rng.uniform(1, 3)),
            "move": self.move,
            "reassemble": self.reassemble,
            "scale": lambda rng: self.matrices[0].mat_type == "matfree" or self.matrices[0].petscmat.scale(2),
            "attach": self.attach,
        }

    def change(self, rng):
        self.weights[rng.integers(2)].dat.data[COMM.rank % 2 :: 3] = rng.uniform(0.5, 3)

    def move(self, rng):
        self.mesh.coordinates.dat.data[:] **= rng.uniform(0.9, 1.1)

    def reassemble(self, rng):
        for matrix in self.matrices:
            fd.assemble(matrix.a, bcs=self.bcs, tensor=matrix, mat_type=matrix.mat_type)

    def attach(self, rng):
        petsc_bras.attach(self.matrices[-1].petscmat, petsc_bras.elements_from_form(self.matrices[-1].a, self.bcs))

    def operators(self, rng):
        forms = [self.forms[k] for k in rng.integers(2, size=rng.integers(1, 3))]
        self.matrices = [fd.assemble(form, bcs=self.bcs, mat_type=rng.choice(["aij", "matfree"])) for form in forms]
        if self.matrices[-1].mat_type != "matfree":
            self.attach(rng)
        return self.matrices[0].petscmat, self.matrices[-1].petscmat


@pytest.mark.parametrize("seed", range(3))
def test_random_sequences(seed):
    play(Forms(), seed, steps=70)


@strict
@pytest.mark.parametrize("mat_type", ["aij", "matfree"])
@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("separate", [True, False])
def test_an_unchanged_jacobian_is_neither_set_up_nor_probed(mat_type, constant, separate):
    space = fd.FunctionSpace(square(), "CG", 2)
    u, load, more = fd.Function(space), fd.TestFunction(space) * fd.dx, {"aP": mass(space)} if separate else {}
    problem = fd.LinearVariationalProblem(mass(space), load, u, zero_on(space, 1), constant_jacobian=constant, **more)
    (
        solver := fd.LinearVariationalSolver(
            problem, solver_parameters=FAST | {"mat_type": mat_type, "pc_bras_factor": "never", "pc_bras_history": 0}
        )
    ).solve()
    before = events("BRASSetUp"), events("MatMult")
    u.zero()
    solver.solve()
    assert (events("BRASSetUp"), events("MatMult")) == before
    assert solver.snes.ksp.its > 5


@strict
def test_a_kept_matrix_stays_on_its_cells_while_its_coefficient_moves_on():
    space, weight = fd.FunctionSpace(square(), "CG", 2), fd.Constant(1.0)
    solver = fd.LinearSolver(fd.assemble(mass(space, weight)), solver_parameters=FAST)
    for value in (2, -1):
        solver.solve(found := fd.Function(space), fd.assemble(fd.TestFunction(space) * fd.dx))
        assert np.allclose(found.dat.data_ro, 1, rtol=1e-8)
        assert solver.ksp.getPythonContext().solver.cells_match_operator
        weight.assign(value)


@strict
@pytest.mark.parametrize("lag", ["snes_lag_jacobian", "snes_lag_preconditioner"])
def test_a_lagged_newton_solve_sets_up_at_every_second_step(lag):
    space = fd.FunctionSpace(square(), "CG", 2)
    u, before = fd.Function(space).assign(2.3), events("BRASSetUp")
    problem = fd.NonlinearVariationalProblem((u + u**3 - 10) * fd.TestFunction(space) * fd.dx, u)
    (solver := fd.NonlinearVariationalSolver(problem, solver_parameters=FAST | {lag: 2, "snes_rtol": 1e-11})).solve()
    assert np.allclose(u.dat.data_ro, 2, rtol=1e-9)
    assert events("BRASSetUp") - before == (solver.snes.its + 1) // 2 > 1


def test_splits_in_one_space_keep_their_own_cells_when_their_coefficients_have_moved_on():
    field, weight = fd.FunctionSpace(square(), "CG", 2), fd.Constant(2.0)
    (a, b), (c, d) = fd.TrialFunctions(field * field), fd.TestFunctions(field * field)
    matrix = fd.assemble((a * c + weight * b * d) * fd.dx, mat_type="aij")
    split = {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    solver = fd.LinearSolver(matrix, solver_parameters=split | {f"fieldsplit_{k}": v for k, v in FAST.items()})
    weight.assign(3)
    with pytest.warns(RuntimeWarning, match="disagree"):
        solver.solve(found := fd.Function(field * field), fd.assemble((c + 2 * d) * fd.dx))
    assert np.allclose(found.dat.data_ro, 1, rtol=1e-8)


@strict
@pytest.mark.parametrize(("factor", "step"), [("auto", "step: factor"), ("never", "step: iteration on pairs")])
def test_a_time_loop_switches_and_with_a_constant_jacobian_sooner(factor, step, shared_folder):
    space = fd.FunctionSpace(rotated_stretch(unit_mesh(2, 24 * fd.COMM_WORLD.size), 2), "BDM", 2)
    load, moments, fields = random_rhs(space), [], [fd.Function(space) for _ in range(2)]
    for constant, u in enumerate(fields):
        problem = fd.LinearVariationalProblem(mass(space), load, u, constant_jacobian=bool(constant))
        # The load never changes, so a guess would leave nothing to do.
        options = FAST | {"mat_type": "matfree", "pc_bras_factor": factor, "pc_bras_history": 0}
        solver, switched = fd.LinearVariationalSolver(problem, solver_parameters=options), []
        while len(switched) < 100 and not any(switched):
            u.zero()
            solver.solve()
            inner = solver.snes.ksp.getPythonContext().solver
            switched.append(inner.cells.in_pairs or inner.selector.current.is_direct)
        assert step in view_of(solver.snes.ksp, shared_folder)
        assert factor == "never" or solver.snes.ksp.its == 1
        moments.append(switched.index(True))
    assert_same(*fields)
    assert 0 < moments[1] < moments[0]


def diffused(options, steps=300):
    """Return the drift of the total heat under backward Euler in an insulated square, and the mean iterations."""
    space = fd.FunctionSpace(unit_mesh(2, 16, perturb=0.15), "CG", 2)
    x, y = fd.SpatialCoordinate(space.mesh())
    old = fd.Function(space).interpolate(fd.exp(-50 * ((x - 0.5) ** 2 + (y - 0.3) ** 2)))
    new = old.copy(deepcopy=True)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    form = (u * v + fd.Constant(1e-4) * fd.inner(fd.grad(u), fd.grad(v))) * fd.dx
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(form, old * v * fd.dx, new), solver_parameters=options
    )

    weights = fd.assemble(v * fd.dx)
    totals = []
    iterations = []
    for _ in range(steps):
        totals.append(COMM.allreduce(weights.dat.data_ro @ old.dat.data_ro))
        solver.solve()  # Firedrake solves for the correction to the last solution.
        iterations.append(solver.snes.ksp.its)
        old.assign(new)
    return np.ptp(totals) / totals[0], np.mean(iterations)


def test_the_guess_serves_firedrakes_residuals_and_conserves_as_well_as_stock_cg():
    ours = FAST | {"ksp_rtol": 1e-6, "pc_bras_factor": "never", "ksp_bras_pairs": "never"}
    stock = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_norm_type": "unpreconditioned"}
    drift, iterations = diffused(ours)
    assert iterations < diffused(ours | {"pc_bras_history": 0}, 10)[1] / 3
    assert drift <= diffused(stock | {"ksp_rtol": 1e-6})[0]
