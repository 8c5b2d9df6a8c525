"""A small random block system, with its dense blocks."""

import numpy as np
from petsc4py import PETSc

import petsc_bras

from helpers import Problem, adjoint, applied, close, dense, distributed, make_ksp, random, random_spd, solve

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

    def __init__(self, kind="zero", nest=True, sign=1):
        rng, self.problem = np.random.default_rng(0), Problem.chain(0, cells=12, constrained=(4,))
        self.problem.matrices *= sign
        self.mass, self.inverse = self.problem.reference()
        self.a10 = random(rng, SECOND, len(self.mass)) * (rng.random((SECOND, len(self.mass))) < 0.3)
        self.a10[:, 4] *= sign > 0  # the constrained row keeps its +1
        self.a01 = adjoint(self.a10).copy()
        self.a11 = -random_spd(rng, 1, SECOND)[0] * (kind != "zero")
        if kind == "nonsymmetric":
            self.a10, self.a11 = -1.5 * self.a10, -self.a11 + np.triu(self.a11, 1) / 4
        rows, more = self.problem.rows, len(range(SECOND)[self.problem.share(SECOND)])
        self.blocks = [
            self.problem.operator(),
            distributed(self.a01, rows, more),
            distributed(self.a10, more, rows),
            distributed(self.a11, more),
        ]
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
