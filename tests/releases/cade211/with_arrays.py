"""What cade211 added to docs/options.md that needs no finite-element library. It checks its own answers."""

import itertools

import numpy as np
from petsc4py import PETSc

import petsc_bras

CELLS = 300
NUMBERS = itertools.count()


def system(block):
    """Return the matrix and the elements of a chain of equal cells, in which neighbours share one DOF."""
    matrix = PETSc.Mat().createAIJ(2 * CELLS + 1).setUp()
    first, last = matrix.getOwnershipRange()
    starts = [k for k in range(0, 2 * CELLS, 2) if first <= k < last]
    dofs = (np.array(starts)[:, None] + np.arange(3)).astype(PETSc.IntType)
    blocks = np.tile(np.array(block, PETSc.ScalarType), (len(dofs), 1, 1))
    matrix.setValuesRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)
    matrix.assemble()
    elements = petsc_bras.elements_from_arrays(blocks, dofs, last - first)
    petsc_bras.attach(matrix, elements)
    return matrix, elements


def check_solves(operator, assembled, options):
    """Solve several loads with the operator, and check each residual by the assembled matrix."""
    prefix = f"cade211_{next(NUMBERS)}_"
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = value
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(operator)
    ksp.setTolerances(rtol=1e-10)
    ksp.setFromOptions()

    x, b = assembled.createVecs()
    rng = np.random.default_rng(PETSc.COMM_WORLD.rank)
    for _ in range(3):
        b.array[:] = rng.standard_normal(b.getLocalSize())
        ksp.solve(b, x)
        assert ksp.is_converged, options
        assert (assembled @ x - b).norm() < 1e-7 * b.norm(), options
    unread = [name for name in options if not PETSc.Options().used(prefix + name)]
    assert not unread, unread
    ksp.destroy()


def factor_options(prefix):
    """Return each way to ask for a factor or to forbid one."""
    choices = [{"pc_bras_factor": when} for when in ("auto", "always", "never")]
    choices += [{"pc_bras_factor_memory": megabytes} for megabytes in (0, 4000)]
    packages = []
    if PETSc.COMM_WORLD.size == 1:
        packages.append("petsc")
    if PETSc.Sys.hasExternalPackage("mumps"):
        packages.append("mumps")
    for package in packages:
        choices.append({"pc_bras_factor": "always", f"{prefix}pc_factor_mat_solver_type": package})
    return choices


FAST = {"ksp_type": "bras", "pc_type": "bras"}
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-10}

mass, elements = system([[4, 2, -1], [2, 16, 2], [-1, 2, 4]])
for options in factor_options("bras_factor_"):
    check_solves(mass, mass, FAST | options)
for pairs in ("auto", "always", "never"):
    check_solves(mass, mass, FAST | {"ksp_bras_pairs": pairs, "pc_bras_factor": "never"})

unassembled = petsc_bras.matrix_free(elements)
x, y = mass.createVecs()
x.setRandom()
unassembled.multTranspose(x, y)
assert (mass @ x - y).norm() < 1e-12 * y.norm()
assert (unassembled @ x - y).norm() < 1e-12 * y.norm()
assert (unassembled.getDiagonal() - mass.getDiagonal()).norm() < 1e-12
for options in (FAST, {"ksp_type": "cg", "pc_type": "bras"}, {"ksp_type": "cg", "pc_type": "jacobi"}):
    check_solves(unassembled, mass, options)

wave, wave_elements = system([[2, -1, 1], [-1, -0.1, 1], [1, 1, 2]])
for options in factor_options("trace_factor_"):
    check_solves(wave, wave, HYBRID | options)
check_solves(petsc_bras.matrix_free(wave_elements), wave, HYBRID)

found = petsc_bras.extreme_eigenvalues(unassembled, petsc_bras.inverse_matrix(elements))
