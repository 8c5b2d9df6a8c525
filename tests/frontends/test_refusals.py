"""Each refusal of a Firedrake program names its cause, and the remedy that it names works."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, TestFunction, TrialFunction, dx
from petsc4py import PETSc

import petsc_bras

from cases import mass, square, submesh, zero_on
from helpers import SOLVERS, make_ksp

pytestmark = pytest.mark.mpi
TestFunction.__test__ = False
BRAS = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-10, "pc_type": "bras", "mat_type": "matfree"}
SPLIT = BRAS | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive", "fieldsplit_ksp_type": "preonly"}


def check(form, options, **more):
    space = form.arguments()[0].function_space()
    load = fd.Cofunction(space.dual())
    for part in load.subfunctions:
        part.dat.data[:] = 1
    load = fd.AssembledVector(load) if isinstance(form, fd.slate.TensorBase) else load
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(form, load, Function(space), **more), solver_parameters=options
    )
    solver.solve()
    assert solver.snes.ksp.buildResidual().norm() < 1e-8 * solver.snes.ksp.getRhs().norm()


def refused(message, form, options=BRAS, **more):
    with pytest.raises(PETSc.Error, match=message):
        check(form, options, **more)


@pytest.fixture(scope="module")
def space():
    return FunctionSpace(square(), "CG", 2)


@pytest.mark.parametrize("kind", ["not symmetric", "Slate expression"])
def test_a_mass_form_as_jp(space, kind):
    u, v = TrialFunction(space), TestFunction(space)
    form = {
        "not symmetric": lambda: mass(space) + 0.01 * u.dx(0) * v * dx,
        "Slate expression": lambda: fd.Tensor(mass(space)) + fd.Tensor(mass(space)).T,
    }[kind]()
    with pytest.raises(petsc_bras.BrasError, match=f"{kind}.* as Jp"):
        petsc_bras.inverse_matrix(petsc_bras.elements_from_form(form))
    check(form, BRAS | {"mat_type": "aij"}, aP=mass(space))


def test_a_real_block_is_split_off(space):
    form = mass(space * FunctionSpace(space.mesh(), "R", 0))
    refused("Real block.*fieldsplit", form)
    check(form, SPLIT | {"fieldsplit_0_pc_type": "bras", "fieldsplit_1_pc_type": "none"})


def test_fields_of_opposite_signs_are_split(space):
    (u, p), (v, q) = fd.TrialFunctions(space * space), fd.TestFunctions(space * space)
    refused("mixed signs.*fieldsplit", form := (u * v - p * q) * dx)
    check(form, SPLIT | {"fieldsplit_pc_type": "bras"})


def test_fields_on_two_meshes_are_split():
    mesh, part, _ = submesh("cells")
    both = FunctionSpace(mesh, "CG", 1) * FunctionSpace(part, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(both), fd.TestFunctions(both)
    refused("several meshes.*fieldsplit", form := u * v * dx(mesh) + p * q * dx(part), BRAS | {"mat_type": "aij"})
    check(form, SPLIT | {"mat_type": "aij", "fieldsplit_pc_type": "bras"})


class Constrained(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        return test * trial * dx, [zero_on(test.function_space(), 1)]


def test_an_equation_bc_takes_an_auxiliary_operator(space):
    u, v = Function(space), TestFunction(space)
    bc = fd.EquationBC((u - 1) * v * fd.ds(1) == 0, u, 1)
    options = BRAS | {"mat_type": "aij"}
    with pytest.raises(PETSc.Error, match=r"EquationBC.*jacobi.*AuxiliaryOperatorPC"):
        fd.solve((u - 1) * v * dx == 0, u, bcs=bc, solver_parameters=options)
    auxiliary = {"pc_type": "python", "pc_python_type": f"{__name__}.Constrained", "aux_pc_type": "bras"}
    for remedy in ({"pc_type": "jacobi"}, auxiliary):
        fd.solve((u - 1) * v * dx == 0, u.zero(), bcs=bc, solver_parameters=options | remedy)
        assert abs(u.dat.data_ro - 1).max() < 1e-7


def test_a_bare_assembled_matrix_is_given_its_elements(space):
    ksp = make_ksp(matrix := fd.assemble(mass(space)).petscmat, SOLVERS["fast"])
    x, b = matrix.createVecs()
    matrix.getRowSum(b)
    with pytest.raises(PETSc.Error, match=r"attach\(A.petscmat, petsc_bras.elements_from_form"):
        ksp.solve(b, x)
    petsc_bras.attach(matrix, petsc_bras.elements_from_form(mass(space)))
    ksp.solve(b, x)
    assert abs(x.array_r - 1).max() < 1e-9


def test_a_submatrix_of_the_users_own_takes_jacobi(space):
    whole = fd.assemble(mass(space)).petscmat
    first, last = whole.getOwnershipRange()
    rows = PETSc.IS().createStride((last - first) // 2, first, 1)
    petsc_bras.attach(part := whole.createSubMatrix(rows, rows), petsc_bras.elements_from_form(mass(space)))
    x, b = part.createVecs()
    part.getRowSum(b)
    with pytest.raises(PETSc.Error, match=r"only a part of.*use jacobi"):
        make_ksp(part, SOLVERS["fast"]).solve(b, x)
    make_ksp(part, {"ksp_type": "cg", "pc_type": "jacobi"}).solve(b, x)
    assert np.allclose(x.array_r, 1, rtol=1e-8)
