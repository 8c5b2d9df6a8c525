"""Each type, option and function of docs/options.md at 73fcd80 that needs no Firedrake. It checks its own answers."""

import numpy as np
from petsc4py import PETSc

import petsc_bras

CELLS, COMM = 60, PETSc.COMM_WORLD
REAL = np.dtype(PETSc.ScalarType).kind == "f"
mass = PETSc.Mat().createAIJ(2 * CELLS + 1).setUp()
first, last = mass.getOwnershipRange()
dofs = np.array([[k, k + 1, k + 2] for k in range(first, min(last, 2 * CELLS)) if k % 2 == 0], PETSc.IntType)
blocks = np.tile(np.array([[4.0, 2, -1], [2, 16, 2], [-1, 2, 4]]), (len(dofs), 1, 1))
mass.setValuesRCV(dofs, dofs, blocks.reshape(-1, 9), addv=True)
mass.assemble()
mass.zeroRowsColumns([0])
signs = np.tile([1, -1, 1], (len(dofs), 1))
elements = petsc_bras.elements_from_arrays(
    matrices=blocks * signs[:, :, None] * signs[:, None, :],
    dofs=dofs,
    size=last - first,
    lgmap=np.arange(2 * CELLS + 1),
    signs=signs,
    constrained=[0],
    comm=COMM,
)
petsc_bras.attach(target=mass, elements=elements)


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
    assert ksp.is_converged and (matrix @ x - b).norm() < 1e-7 * b.norm(), options
    assert all(database.used(word[1:]) for word in options.split() if word[0] == "-"), options
    return ksp


def same(a, b):
    x = a.createVecRight()
    x.setRandom()
    return (a @ x - b @ x).norm() < 1e-11 * (a @ x).norm()


def gram(factor):
    return factor.hermitianTranspose(PETSc.Mat()).matMult(factor)


for option in (
    *(f"-pc_bras_weights {weights}" for weights in ("multiplicity", "diagonal", "block")),
    *(f"-pc_bras_storage {storage}" for storage in ("auto", "aij", "element")),
):
    pc = solver(mass, f"-ksp_type cg -pc_type bras {option}").pc
x, y, z = mass.createVecRight(), *mass.createVecs()
x.set(1)
pc.apply(x, y)
pc.applyTranspose(x, z)
many_x, many_y = (PETSc.Mat().createDense((x.getSizes(), (None, 2))).setUp() for _ in range(2))
many_x.getDenseArray()[:] = 1
many_x.assemble()
many_y.assemble()
pc.matApply(many_x, many_y)
assert np.allclose(z.array, y.array) and np.allclose(many_y.getDenseArray(), y.array[:, None])
for method in ("cg", "chebyshev", "richardson"):
    for condense in ("true", "false"):
        solver(mass, f"-ksp_type bras -pc_type bras -ksp_bras_method {method} -ksp_bras_condense {condense}")

inverse = petsc_bras.inverse_matrix(elements=elements, weights="multiplicity")
found = petsc_bras.extreme_eigenvalues(matrix=mass, preconditioner=inverse, rtol=1e-3, max_it=20000)
assert 0.999 < found.lambda_min < found.lambda_max < 2 and found.condition_number < 2
assert petsc_bras.extreme_eigenvalues(mass, pc).condition_number < 2

of_mass = petsc_bras.mass_factor(elements=elements)
of_inverse = petsc_bras.inverse_factor(source=elements, weights="multiplicity")
assert same(gram(of_mass), mass) and same(gram(of_inverse), inverse)
assert np.allclose(gram(petsc_bras.inverse_factor(mass)).getDiagonal().array, 1 / mass.getDiagonal().array)
schur = petsc_bras.schur_matrix(inverse=inverse, a01=mass, a10=-mass, a11=mass)
assert same(gram(petsc_bras.schur_factor(of_inverse=of_inverse, a01=mass, of_a11=of_mass)), schur)
assert same(petsc_bras.schur_matrix(inverse, mass, -mass) + mass, schur)

petsc_bras.attach_factor(matrix=mass, factor=of_mass)
solver(mass, "-pc_type lsamgdd -pc_lsamgdd_threshold 2 -pc_lsamgdd_max_levels 2 -pc_lsamgdd_max_density 0.5")
if REAL and COMM.size == 1:
    solver(mass, "-pc_type pyamg -pc_pyamg_threshold 0.3")

nest = PETSc.Mat().createNest([[mass, mass], [-mass, mass]])
splits, whole = nest.getNestISs()[0], nest.convert("aij", PETSc.Mat())
petsc_bras.attach(splits[0], elements)
for option in (
    *(f"inverse {inverse}" for inverse in ("bras", "diagonal")),
    *(f"weights {weights}" for weights in ("auto", "multiplicity", "diagonal", "block")),
):
    options = "-ksp_type fgmres -pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_0_pc_type bras"
    inner = "-fieldsplit_1_ksp_type preonly -fieldsplit_1_pc_type bras_schur -fieldsplit_1_schur_pc_type jacobi"
    solver(whole, f"{options} {inner} -fieldsplit_1_pc_bras_schur_{option}", splits)

try:
    petsc_bras.inverse_matrix(elements, weights="heavy")
except petsc_bras.BrasError as error:
    assert isinstance(error, ValueError)
else:
    raise AssertionError("bad weights were accepted")
