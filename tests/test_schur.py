"""bras_schur and pyamg on plain block systems, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from petsc4py import PETSc

import petsc_bras

from helpers import COMM, SCALAR, Problem, adjoint, applied, close, dense, distributed, events, make_ksp, random, random_spd, solve, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.arrays]
SECOND = 13
EXACT = {"pc_type": "redundant", "redundant_pc_type": "lu"}
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 100,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "bras",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "bras_schur",
} | {f"fieldsplit_1_schur_{name}": value for name, value in EXACT.items()}


class Saddle:
    """[[M, A01], [A10, A11]] as a nest, or as one AIJ matrix whose elements hang on the IS of split 0."""

    def __init__(self, kind="zero", nest=True):
        rng, self.problem = np.random.default_rng(0), Problem.chain(0, cells=12, constrained=(4,))
        self.mass, self.inverse = self.problem.reference()
        self.a10 = random(rng, SECOND, len(self.mass)) * (rng.random((SECOND, len(self.mass))) < 0.3)
        self.a01 = adjoint(self.a10).copy()
        self.a11 = -random_spd(rng, 1, SECOND)[0] * (kind != "zero")
        if kind == "nonsymmetric":
            self.a10, self.a11 = -1.5 * self.a10, -self.a11 + np.triu(self.a11, 1) / 4
        rows, more = self.problem.rows, len(range(SECOND)[self.problem.share(SECOND)])
        self.blocks = [self.problem.operator(), distributed(self.a01, rows, more), distributed(self.a10, more, rows), distributed(self.a11, more)]
        self.matrix = PETSc.Mat().createNest([self.blocks[:2], self.blocks[2:]])
        self.matrix.assemble()
        self.splits = self.matrix.getNestISs()[0]
        if not nest:
            self.matrix = self.matrix.convert("aij", PETSc.Mat())
            petsc_bras.attach(self.splits[0], self.problem.elements())

    def ksp(self, **options):
        ksp = make_ksp(self.matrix, SCHUR | options)
        ksp.pc.setFieldSplitIS(("0", self.splits[0]), ("1", self.splits[1]))
        return ksp

    def check_solves(self, ksp):
        whole = dense(self.matrix.convert("aij", PETSc.Mat()))
        rhs = random(np.random.default_rng(1), len(whole))
        assert close(solve(ksp, rhs), np.linalg.solve(whole, rhs), 1e-7)

    def check_schur(self, ksp, inverse):
        pc, expected = ksp.pc.getFieldSplitSubKSP()[1].pc, np.linalg.inv(self.a11 - self.a10 @ inverse @ self.a01)
        assert close(applied(pc.apply, self.blocks[3]), expected, 1e-11)
        assert close(applied(pc.applyTranspose, self.blocks[3]), expected.T, 1e-11)
        inner = dense(pc.getPythonContext().inner().getOperators()[1])
        assert np.linalg.eigvalsh(inner + adjoint(inner))[0] > 0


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
        ({"fieldsplit_0_pc_bras_storage": "aij", "fieldsplit_1_pc_bras_schur_weights": "multiplicity"}, "multiplicity", False),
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
    with pytest.raises(PETSc.Error, match="no usable element matrices for the block that it eliminates.*inverse diagonal needs none"):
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
        reference = pyamg.ruge_stuben_solver(poisson, strength=("classical", {"theta": 0.6}), CF=("RS", {"second_pass": True}))
        expected, pc = reference.aspreconditioner() @ np.eye(121), make_ksp(matrix, options).pc
        assert close(applied(pc.apply, matrix), expected, 1e-10) and close(applied(pc.applyTranspose, matrix), expected.T, 1e-10)
