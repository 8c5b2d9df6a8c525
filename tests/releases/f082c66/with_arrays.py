"""What f082c66 added to docs/options.md that needs no Firedrake. It checks its own answers."""

import numpy as np
from petsc4py import PETSc

import petsc_bras

CELLS, COMM = 300, PETSc.COMM_WORLD


def system(block, step):
    """A chain of equal cells, of which each starts `step` rows after the last."""
    matrix = PETSc.Mat().createAIJ(step * (CELLS - 1) + len(block)).setUp()
    first, last = matrix.getOwnershipRange()
    starts = [k for k in range(0, step * CELLS, step) if first <= k < last]
    dofs = (np.array(starts)[:, None] + np.arange(len(block))).astype(PETSc.IntType)
    blocks = np.tile(np.array(block, PETSc.ScalarType), (len(dofs), 1, 1))
    matrix.setValuesRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)
    matrix.assemble()
    elements = petsc_bras.elements_from_arrays(blocks, dofs, last - first)
    petsc_bras.attach(matrix, elements)
    return matrix, elements


def solver(matrix, options, splits=()):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix := f"release{ksp.id}_")
    database = PETSc.Options(prefix)
    database.insertString(" ".join(f"-{prefix}{word[1:]}" if word[0] == "-" else word for word in options.split()))
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=1e-11)
    ksp.setFromOptions()
    if splits:
        ksp.pc.setFieldSplitIS(*zip("01", splits, strict=True))
    x, b = matrix.createVecs()
    b.setRandom()
    ksp.solve(b, x)
    assert ksp.is_converged and (matrix @ x - b).norm() < 1e-6 * b.norm(), options
    ksp.solveTranspose(b, x)
    matrix.multTranspose(x, product := b.duplicate())
    assert ksp.is_converged and (product - b).norm() < 1e-6 * b.norm(), options
    return ksp


mass, elements = system([[4, 2, -1], [2, 16, 2], [-1, 2, 4]], 2)
for option in (
    "-pc_bras_weights auto",
    *(f"-ksp_bras_pairs {pairs}" for pairs in ("auto", "always", "never")),
    *(f"-ksp_bras_tighten {tighten}" for tighten in ("true", "false")),
):
    solver(mass, f"-ksp_type bras -pc_type bras {option}")
found = petsc_bras.extreme_eigenvalues(mass, petsc_bras.inverse_matrix(elements, weights="auto"))

wave, _ = system([[2, -1, 1], [-1, -0.1, 1], [1, 1, 2]], 2)
for option in (
    "",
    "-trace_ksp_rtol 1e-12 -trace_ksp_type gmres -trace_ksp_max_it 500",
    "-trace_coarse_pc_type jacobi",
    "-trace_coarse_pc_gamg_threshold 0.1",
    *(f"-trace_pc_type {kind}" for kind in ("none", "jacobi", "gamg", "redundant")),
    "-trace_ksp_type preonly -trace_pc_type redundant",
    "-ksp_type fgmres -trace_ksp_rtol 1e-2",
    "-ksp_type fgmres -trace_ksp_type preonly -trace_pc_type jacobi",
    "-ksp_type fgmres -trace_ksp_max_it 3 -trace_ksp_convergence_test skip",
):
    solver(wave, f"-ksp_type preonly -pc_type bras_hybridization {option}")

# The splits of a matrix inherit what is attached to the whole.
rows = np.arange(*wave.getOwnershipRange(), dtype=PETSc.IntType)
splits = [PETSc.IS().createGeneral(rows[rows % 2 == k]) for k in (0, 1)]
schur = "-ksp_type gmres -pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_0_ksp_type preonly"
inner = "-fieldsplit_1_ksp_type preonly -fieldsplit_1_pc_type bras_schur -fieldsplit_1_schur_pc_type jacobi"
solver(wave, f"{schur} -fieldsplit_0_pc_type bras {inner} -pc_fieldsplit_schur_fact_type diag", splits)
