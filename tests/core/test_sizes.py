"""A rank's memory follows its own rows, and sizes are computed wide or refused."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

import petsc_bras
from petsc_bras.core.matrices import from_rows
from petsc_bras.core.numbering import Numbering
from petsc_bras.schur.complement import cell_constants

from helpers import COMM, SCALAR, SOLVERS, Problem, compiled, make_ksp, run, traced_peak, true_residual

pytestmark = pytest.mark.arrays
mpi = pytest.mark.mpi


def blocks_of_three(cells):
    """A discontinuous mass matrix, and its record."""
    first, block = 3 * (COMM.exscan(cells) or 0), np.ones((3, 3)) + np.eye(3)
    own = scipy.sparse.kron(scipy.sparse.identity(cells), block, format="csr")
    rows = scipy.sparse.csr_array((own.data, own.indices + first, own.indptr), (3 * cells, 3 * COMM.allreduce(cells)))
    dofs = first + np.arange(3 * cells).reshape(-1, 3)
    return from_rows(rows, 3 * cells, COMM), petsc_bras.elements_from_arrays(
        np.broadcast_to(block, (cells, 3, 3)), dofs, 3 * cells
    )


@mpi
def test_a_small_rank_beside_a_large_one():
    small = COMM.rank == COMM.size - 1
    matrix, elements = blocks_of_three(4 if small else 40_000)
    petsc_bras.attach(matrix, elements)
    for action in (
        lambda: petsc_bras.inverse_factor(matrix),
        lambda: petsc_bras.inverse_matrix(elements, weights="block"),
        lambda: petsc_bras.schur_factor(petsc_bras.mass_factor(elements), matrix),
        lambda: cell_constants(matrix, None),
        lambda: make_ksp(matrix, SOLVERS["fast"]).setUp(),
    ):
        assert traced_peak(action) < 2e5 or not small  # a byte for each of the others' rows would be 1.2e5 a rank


@mpi
def test_a_broadcast_array_is_read_in_chunks():
    dofs, block = np.tile(np.arange(40), (4000, 1)) + 40 * COMM.rank, np.eye(40)
    elements = petsc_bras.elements_from_arrays(np.broadcast_to(block, (4000, 40, 40)), dofs, 40)
    assert traced_peak(elements.prepare) < 4000 * block.nbytes / 10


@pytest.mark.skipif(np.dtype(SCALAR).kind == "c", reason="pyamg is real")
def test_pyamg_keeps_a_large_last_level_sparse():
    import pyamg  # noqa: F401

    x, b = (matrix := blocks_of_three(2000)[0]).createVecs()
    b.setRandom()
    ksp = make_ksp(matrix, {"ksp_type": "cg", "pc_type": "pyamg"})
    assert traced_peak(lambda: (ksp.solve(b, x), ksp.solveTranspose(b, x))) < 5e6
    assert ksp.its < 10
    assert true_residual(matrix, x, b) < 1e-9


@mpi
def test_indices_cross_ranks_exactly_and_rows_of_values_need_no_wider_ones():
    large = np.iinfo(PETSc.IntType).max // 4 - 5  # no float of the same width holds it
    numbering = Numbering(COMM, 2, np.arange(2 * COMM.size))
    for values in (np.full(numbering.total + 1, large, PETSc.IntType), np.full((numbering.total + 1, 3), 7, SCALAR)):
        assert (numbering.reduce(values.copy())[:-1] == COMM.size * values[:-1]).all()


@mpi
def test_too_many_dofs_on_one_rank_are_refused_on_all(monkeypatch):
    monkeypatch.setattr("petsc_bras.core.elements.LOCAL_LIMIT", 20)
    with pytest.raises(petsc_bras.BrasError, match=r"the limit is 19. Use more ranks"):
        Problem.chain(0, idle=True).elements()


def test_the_header_refuses_more_values_than_an_integer_counts(tmp_path):
    (source := tmp_path / "large.c").write_text("""#include <petscbras.h>
    int main(int argc, char **argv) {
      Mat A;
      PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
      PetscCall(MatCreate(PETSC_COMM_WORLD, &A));
      const PetscInt cells = PetscGlobalRank * (PETSC_INT_MAX / 64);
      PetscCall(PetscBrasAttachElements((PetscObject)A, cells, 9, NULL, NULL, 0, NULL));
      return PetscFinalize();
    }""")
    result = run(compiled(source, tmp_path), ranks=2)
    assert result.returncode != 0
    assert "than a PetscInt counts. Use more ranks" in result.stderr
