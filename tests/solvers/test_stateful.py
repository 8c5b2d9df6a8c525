"""Random sequences on plain arrays: a quadratic mass matrix in 1D in every type of matrix, and Darcy flow in rock."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras

from darcy import Darcy, field_errors
from helpers import COMM, NEWEST_PETSC, SCALAR, Problem, distributed, make_ksp, random, shell, vector_of, whole
from stateful import play

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]
CELLS, QUADRATIC = 14, np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30


class Line:
    def __init__(self, seed):
        dofs = 2 * np.arange(CELLS)[:, None] + np.arange(3)
        self.problem = Problem(np.zeros((CELLS, 3, 3), SCALAR), dofs, (0, 7) if seed % 2 else (), idle=seed % 5 == 0)
        self.factors = np.ones((2, CELLS))  # the weights and the lengths
        self.change(np.random.default_rng(seed), 0)
        self.actions = {
            "coefficient": lambda rng: self.change(rng, 0),
            "move": lambda rng: self.change(rng, 1),
            "reassemble": self.reassemble,
            "scale": lambda rng: self.entries[0].scale(rng.choice([0.3, 1 + 1e-8, 5])),
            "attach": lambda rng: petsc_bras.attach(self.pmat, self.problem.elements()),
            "announce": lambda rng: self.amat.assemble(),
        }

    def change(self, rng, which):
        self.factors[which] = rng.uniform(1, 2, CELLS)
        self.problem.matrices[:] = self.factors.prod(axis=0)[:, None, None] * QUADRATIC

    def assembled(self):
        return distributed(self.problem.reference()[0], self.problem.rows)

    def reassemble(self, rng):
        for matrix in self.entries[: rng.integers(1, 3)]:
            self.assembled().copy(matrix)

    def wrapped(self, kind):
        self.entries.append(matrix := self.assembled())
        if kind in ("baij", "dense"):
            matrix.convert(kind)
        if kind == "virtual":  # one of PETSc's own shells
            return PETSc.Mat().createTranspose(matrix)
        matrix = shell(matrix) if "python" in kind else matrix
        return PETSc.Mat().createNest([[matrix]]) if "nest" in kind else matrix

    def operators(self, rng):
        self.entries, kinds = [], ["aij", "baij", "dense", "python", "virtual", "nest", "nest of python"]
        self.amat = self.wrapped(str(rng.choice(kinds)))
        self.pmat = self.wrapped(str(rng.choice(kinds))) if rng.random() < 0.4 else self.amat
        petsc_bras.attach(self.pmat, self.problem.elements())
        return self.amat, self.pmat


@pytest.mark.parametrize("seed", range(12))
def test_random_sequences(seed, monkeypatch):
    monkeypatch.setattr("petsc_bras.cells.fast.pairs.FEWEST_CELLS", 2)
    play(Line(seed), seed, steps=60)


class Flow:
    """Darcy flow in rock, whose matrix may have more storage than its cells. Closed and without any, it is singular."""

    RESISTANCE = 1e12

    def __init__(self, seed, options):
        self.rng, self.options = np.random.default_rng(seed), options
        self.problem = Darcy.grid(4, 3, closed="wesn" if seed % 2 else "s", idle=seed % 5 == 0)
        self.resistance, self.storage, self.added, self.ksp = np.ones(12), 0.0, 0.0, None
        self.renew()

    def units(self, values, power):
        """From those of a resistance of 1, for a load (1) or a solution (-1). Fluxes stay as they are."""
        return values * np.where(self.problem.field == (power < 0), self.RESISTANCE, 1)[:, None]

    def assembled(self):
        self.problem.fill(self.RESISTANCE * self.resistance, self.storage / self.RESISTANCE)
        array = self.problem.reference()[0] - np.diag(self.problem.field)  # for the pattern
        matrix = distributed(array, self.problem.rows)
        diagonal = self.problem.reference()[0].diagonal() - self.added / self.RESISTANCE * self.problem.field
        matrix.setDiagonal(vector_of(matrix, diagonal))
        return matrix

    def renew(self):
        self.matrix = self.assembled()
        petsc_bras.attach(self.matrix, self.problem.elements())
        if self.ksp is None or self.options is SCHUR:
            self.ksp = make_ksp(self.matrix, self.options, pc_bras_factor=self.rng.choice(["auto", "never"]))
            rows = np.arange(*self.matrix.getOwnershipRange(), dtype=PETSc.IntType)
            for field in range(2 * (self.options is SCHUR)):
                self.ksp.pc.setFieldSplitIS(
                    (str(field), PETSc.IS().createGeneral(rows[self.problem.field[rows] == field]))
                )
        self.ksp.setOperators(self.matrix)

    def move(self, action):
        if action == "coefficient":
            self.resistance = self.rng.uniform(1, 5, 12)
        elif action == "tiny":
            self.storage = self.rng.choice([0.0, 0.01, 0.3])
        elif action == "add":
            self.added = self.rng.choice([0.0, 0.02])
        self.added *= self.storage > 0 or len(self.problem.constrained) < 14  # singular cells precondition nothing
        self.assembled().copy(self.matrix)
        if action == "swap":
            self.renew()
        elif action == "attach" and self.options is HYBRID:
            petsc_bras.attach(self.matrix, self.problem.elements())

    def check(self, columns, transposed):
        problem, matrix = self.problem, self.matrix
        unit = Darcy.grid(4, 3, closed="wesn" if len(problem.constrained) == 14 else "s")
        array = unit.fill(self.resistance, self.storage + self.added).reference()[0]
        singular = np.linalg.matrix_rank(array) < problem.size
        matrix.setNullSpace(problem.null_space(matrix) if singular else PETSc.NullSpace())
        expected = np.linalg.pinv(array) @ array @ random(self.rng, problem.size, columns)
        expected[list(problem.constrained)] = 0
        b, x = (PETSc.Mat().createDense(((problem.rows, None), (None, columns))).setUp() for _ in range(2))
        b.getDenseArray()[:] = self.units(array @ expected, 1)[problem.share(problem.size)]
        b.assemble()
        if columns > 1:
            self.ksp.matSolve(b, x)
            found = np.vstack(COMM.allgather(x.getDenseArray()))
        else:
            (self.ksp.solveTranspose if transposed else self.ksp.solve)(
                b.getColumnVector(0), one := matrix.createVecRight()
            )
            found = whole(one)[:, None]
        assert self.ksp.is_converged
        assert (field_errors(found, self.units(expected, -1), problem.field) < 1e-6).all()


HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-9}
#: With tight inner solves. The Schur complement's operator is in one unit, so its own residual is a fair test.
SCHUR = {"ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "fieldsplit_ksp_rtol": 1e-10}
SCHUR |= {"fieldsplit_0_ksp_type": "bras", "fieldsplit_0_pc_type": "bras", "fieldsplit_0_ksp_rtol": 1e-13}
SCHUR |= {"fieldsplit_1_pc_type": "bras_schur", "fieldsplit_1_schur_pc_type": "jacobi"}


@pytest.mark.filterwarnings("ignore:petsc-bras")
@pytest.mark.parametrize(("options", "seed"), [*((HYBRID, k) for k in range(6)), (SCHUR, 0), (SCHUR, 2), (SCHUR, 1)])
def test_random_sequences_on_a_mixed_system(options, seed):
    flow = Flow(seed, options)
    moves = ["solve", "solve", "transposed", "columns", "coefficient", "tiny", "tiny", "add", "swap", "attach"]
    for action in [*flow.rng.choice(moves, 30 if options is HYBRID else 14), "solve"]:
        if action in moves[:4]:
            # An older fieldsplit can crash in KSPMatSolve on several ranks, with PETSc's own inner solvers too.
            several = action == "columns" and (options is HYBRID or NEWEST_PETSC or COMM.size == 1)
            flow.check(1 + several, action == "transposed")
        else:
            flow.move(action)
