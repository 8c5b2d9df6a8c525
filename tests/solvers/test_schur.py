"""bras_schur and pyamg on plain block systems, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc

import petsc_bras

from helpers import (
    COMM,
    SCALAR,
    applied,
    close,
    dense,
    distributed,
    events,
    make_ksp,
    view_of,
)
from saddle import Saddle

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]


@pytest.mark.parametrize("nest", [True, False], ids=["nest", "aij"])
@pytest.mark.parametrize("kind", ["zero", "definite", "nonsymmetric"])
@pytest.mark.parametrize("factorisation", ["diag", "lower", "upper", "full"])
def test_it_inverts_the_approximate_schur_complement_with_its_sign(factorisation, kind, nest):
    system = Saddle(kind, nest)
    minres = {"ksp_type": "minres"} if factorisation == "diag" and kind != "nonsymmetric" else {}
    ksp = system.ksp(pc_fieldsplit_schur_fact_type=factorisation, **minres)
    system.check_solves(ksp)
    system.check_schur(ksp, system.inverse)


@pytest.mark.parametrize(
    ("options", "weights", "shared"),
    [
        ({"fieldsplit_0_pc_type": "jacobi"}, "diagonal", False),
        ({"fieldsplit_0_pc_bras_storage": "aij", "fieldsplit_0_pc_bras_weights": "block"}, "block", True),
        ({"fieldsplit_0_ksp_type": "bras", "fieldsplit_0_pc_bras_weights": "multiplicity"}, "multiplicity", False),
        (
            {"fieldsplit_0_pc_bras_storage": "aij", "fieldsplit_1_pc_bras_schur_weights": "multiplicity"},
            "multiplicity",
            False,
        ),
        ({"fieldsplit_1_pc_bras_schur_inverse": "diagonal"}, None, False),
    ],
    ids=str,
)
@pytest.mark.parametrize("nest", [True, False], ids=["nest", "aij"])
def test_the_choice_of_x_and_a_refresh_on_the_same_pattern(options, weights, shared, nest, shared_folder):
    system = Saddle(nest=nest)
    ksp, patterns = system.ksp(**options), None
    for _ in range(2):
        system.check_solves(ksp)
        mass, inverse = system.problem.reference(weights or "diagonal")
        system.check_schur(ksp, inverse if weights else np.diag(1 / mass.diagonal()))
        assert patterns in (None, patterns := events("MatMatMultSym"))
        system.problem.matrices[::3] *= 50  # with a nest, the Schur split's Pmat does not change
        new = distributed(system.problem.reference()[0], system.problem.rows)
        new.copy(system.blocks[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if not nest:
            fresh = PETSc.Mat().createNest([system.blocks[:2], system.blocks[2:]]).convert("aij", PETSc.Mat())
            fresh.copy(system.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        system.matrix.assemble()
    assert ("shared with split 0" in view_of(ksp, shared_folder)) == shared


@pytest.mark.parametrize("kind", ["zero", "definite"])
def test_the_public_matrix_and_the_papers_bounds(kind):
    system = Saddle(kind)
    inverse = petsc_bras.inverse_matrix(system.problem.elements())
    matrix = dense(petsc_bras.schur_matrix(inverse, *system.blocks[1 : 3 if kind == "zero" else 4]))
    assert close(matrix, system.a11 - system.a10 @ system.inverse @ system.a01, 1e-13)
    values = scipy.linalg.eigvalsh(-matrix, system.a10 @ np.linalg.solve(system.mass, system.a01) - system.a11)
    assert 1 - 1e-10 <= values[0] <= values[-1] <= np.linalg.eigvals(system.inverse @ system.mass).real.max()
    with pytest.raises(petsc_bras.BrasError, match="do not fit together"):
        petsc_bras.schur_matrix(inverse, system.blocks[2], system.blocks[1])


def test_misuse_is_explained():
    system = Saddle()
    with pytest.raises(PETSc.Error, match="bras_schur needs a Schur complement"):
        make_ksp(system.blocks[0], {"pc_type": "bras_schur"}).setUp()
    system.blocks[0].compose("petsc_bras_elements", None)
    with pytest.raises(
        PETSc.Error, match=r"no usable element matrices for the block that it eliminates.*inverse diagonal needs none"
    ):
        system.check_solves(system.ksp(fieldsplit_0_pc_type="jacobi"))


def test_pyamg_is_one_cycle_of_pyamg_on_one_rank_and_points_elsewhere_on_more():
    import pyamg

    poisson = pyamg.gallery.stencil_grid(pyamg.gallery.diffusion_stencil_2d(0.1, 0.5), (11, 11), format="csr")
    matrix, options = distributed(poisson.toarray()), {"pc_type": "pyamg", "pc_pyamg_threshold": 0.6}
    if COMM.size > 1 or np.dtype(SCALAR).kind == "c":
        with pytest.raises(PETSc.Error, match=r"pc_type gamg.*(redundant.*telescope)?"):
            make_ksp(matrix, options).setUp()
        options = {"pc_type": "redundant"} | {f"redundant_{name}": value for name, value in options.items()}
    if np.dtype(SCALAR).kind != "c":
        reference = pyamg.ruge_stuben_solver(
            poisson, strength=("classical", {"theta": 0.6}), CF=("RS", {"second_pass": True})
        )
        expected, pc = reference.aspreconditioner() @ np.eye(121), make_ksp(matrix, options).pc
        assert close(applied(pc.apply, matrix), expected, 1e-10)
        assert close(applied(pc.applyTranspose, matrix), expected.T, 1e-10)
