"""Each C loop against its NumPy twin, on every instruction set that this processor has."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc

from petsc_bras.cells.fast import rows
from petsc_bras.frontends import facets
from petsc_bras.native import cell_inverses as hybrid
from petsc_bras.native import fronts, loop, plugin, tensor
from petsc_bras.native.kernels import SINGLE, Kernels, aligned, available
from petsc_bras.native.parts import Blocks, Encoding, Rows

import twins
from helpers import SCALAR, adjoint, close, random, random_spd, run
from twins import from_lanes, lower, to_lanes

pytestmark = pytest.mark.arrays
CELLS, SIZE = 24, 45
SIZES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13, 22]


@pytest.fixture(params=available())
def kernels(request):
    return Kernels(request.param)


def cells(n):
    rng = np.random.default_rng(n)
    return rng, random_spd(rng, CELLS, n), rng.integers(0, SIZE, (CELLS, n), dtype=np.int32)


def test_pack(kernels):
    for n in SIZES:
        rng, matrices, _ = cells(n)
        order, dropped = rng.permutation(n).astype(np.int32), rng.random((CELLS, n)) < 0.2
        packed, diagonal, skew = kernels.pack(matrices, order, to_lanes(dropped, kernels.lanes))
        expected = twins.pack(matrices, order, dropped)
        assert np.array_equal(from_lanes(packed), lower(expected))
        assert np.array_equal(from_lanes(diagonal), np.einsum("cii->ci", expected))
        assert skew.max() < 1e-28
    matrices[5, 0, 1] += 0.01
    skew = kernels.pack(matrices, order, None)[2]
    assert np.flatnonzero(skew > 1e-28).tolist() == [5]
    assert skew[5] == pytest.approx(1e-4 / (matrices[5, 0, 0] * matrices[5, 1, 1]).real)


def test_invert_and_gram(kernels):
    for n in SIZES:
        rng, matrices, _ = cells(n)
        weight = rng.random((CELLS, n)).astype(SCALAR)
        inputs = (to_lanes(a, kernels.lanes) for a in (lower(matrices), np.einsum("cii->ci", matrices), weight))
        factor, growth = kernels.invert(*inputs)
        expected, expected_growth = twins.invert(matrices, weight)
        assert close(from_lanes(factor), lower(expected), 1e-13)
        assert close(growth, expected_growth, 1e-13)
        assert close(from_lanes(kernels.gram(factor, n)), lower(adjoint(expected) @ expected), 1e-13)


@pytest.mark.parametrize(("m", "n"), [(1, 2), (2, 6), (3, 0), (3, 12), (7, 5)])
def test_eliminate_condense_recover(kernels, m, n):
    rng, matrices, dofs = cells(m + n)
    columns, schur, growth = kernels.eliminate(to_lanes(lower(matrices), kernels.lanes), m, n)
    expected = twins.eliminate(matrices, m)
    assert close(from_lanes(columns), expected[0], 1e-13)
    assert close(growth, expected[2], 1e-13)
    assert np.allclose(from_lanes(schur), lower(expected[1]), rtol=0, atol=1e-13)
    inner, outer = rng.permutation(CELLS * m).astype(np.int32).reshape(CELLS, m), dofs[:, m:]
    index = [
        np.ascontiguousarray(a.reshape(len(columns), kernels.lanes, a.shape[1]).transpose(0, 2, 1))
        for a in (inner, outer)
    ]
    b, y, r, x = random(rng, CELLS * m), random(rng, SIZE), np.zeros(SIZE, SCALAR), np.zeros(CELLS * m, SCALAR)
    kernels.c.condense(len(columns), m, n, columns, *index, b, r)
    kernels.c.recover(len(columns), m, n, columns, *index, b, y, x)
    assert close(r, twins.condense(matrices, m, inner, outer, b, SIZE), 1e-13)
    assert close(x, twins.recover(matrices, m, inner, outer, b, y), 1e-13)
    r[:], x[:] = 0, 0
    kernels.c.expand(len(columns), m, n, columns, *index, b, y, r, x)
    assert close(np.append(r, x), np.append(*twins.expand(matrices, m, inner, outer, b, y)), 1e-13)


def test_fit(kernels):
    rng, matrices, _ = cells(5)
    shared, pivots = random(rng, 15, 3), np.array([0, 4, 9], np.int32)
    coefficients, misfit = kernels.fit(to_lanes(lower(matrices), kernels.lanes), 5, shared, pivots)
    root = np.sqrt(np.einsum("cii->ci", matrices))
    remainder = (lower(matrices) - lower(matrices)[:, pivots] @ shared.T) / lower(root[:, :, None] * root[:, None, :])
    assert np.array_equal(from_lanes(coefficients), lower(matrices)[:, pivots])
    assert close(misfit, (np.abs(remainder) ** 2).sum(axis=1), 1e-13)


def check_part(part, matrices, dofs, tolerance):
    x = random(np.random.default_rng(0), SIZE)
    y, middle = np.zeros_like(x), part.units // 2
    addresses = x.ctypes.data, y.ctypes.data
    energy = part.add(0, middle, *addresses) + part.add(middle, part.units, *addresses)
    expected = twins.apply(matrices, dofs, x)
    assert close(y, expected, tolerance)
    assert energy == pytest.approx(np.vdot(x, expected).real, rel=tolerance)


@pytest.mark.parametrize("form", Encoding, ids=lambda form: form.name)
def test_blocks(kernels, form):
    for n in SIZES:
        rng, matrices, dofs = cells(n)
        pairs = np.arange(n - 2, -1, -4)
        dofs[:, pairs] %= SIZE - 1
        dofs[:, pairs + 1] = dofs[:, pairs] + 1
        dofs[-1, pairs[1:2] + 1] = 0  # one cell spoils a pair
        shared, values = None, lower(matrices)
        dtype = SINGLE if form == Encoding.SCALED or "SINGLE" in form.name else SCALAR
        if form.name.startswith("SHARED"):
            basis = matrices[: int(form.name[-1])]
            shared, values = lower(basis).T, rng.random((CELLS, len(basis))).astype(SCALAR)
            matrices = values[:, :1, None] * (basis[0] + np.einsum("cr,rij->cij", values[:, 1:], basis[1:]))
        elif form == Encoding.SCALED:
            shared, values = lower(matrices[:1]).T, rng.random((CELLS, n)).astype(SCALAR)
            matrices = values[:, :, None] * matrices[0] * values[:, None, :]
        elif "FACTOR" in form.name:
            matrices = adjoint(np.tril(matrices)) @ np.tril(matrices)
        part = Blocks(form, dtype, to_lanes(dofs, kernels.lanes), shared, kernels)
        assert set(np.flatnonzero(part.paired)) == set(pairs) - set(pairs[1:2])
        part.store(slice(0, part.units), to_lanes(values, kernels.lanes))
        if form >= Encoding.SCALED:
            part.finish(scale := rng.random(SIZE).astype(SCALAR))
            matrices = scale[dofs][:, :, None] * matrices * scale[dofs][:, None, :]
        check_part(part, matrices, dofs, 1e-6 if dtype == SINGLE else 1e-13)


@pytest.mark.parametrize("dtype", [SCALAR, SINGLE])
def test_rows(kernels, dtype, monkeypatch):
    monkeypatch.setattr(rows, "kernels", kernels)
    monkeypatch.setattr(rows, "Rows", lambda *arguments: Rows(*arguments, kernels))
    rng, matrices, dofs = cells(4)
    dofs[rng.random(dofs.shape) < 0.1] = -1
    index = to_lanes(dofs, kernels.lanes)
    pattern = rows.RowPattern(SimpleNamespace(index=index, n=4, count=len(index)), SIZE)
    sums, scale = rows.RowSums(pattern, dtype), rng.random(SIZE).astype(SCALAR)
    sums.store(slice(None), to_lanes(lower(matrices), kernels.lanes))
    factors = scale[dofs] * (dofs >= 0)
    expected = factors[:, :, None] * matrices * factors[:, None, :]
    check_part(sums.finish(scale), expected, dofs, 1e-6 if dtype == SINGLE else 1e-13)


def test_vector_updates(kernels):
    x, p, r, w = vectors = random(np.random.default_rng(0), 4, 40)
    old_x, old_p, old_r, old_w = vectors.copy()
    norm = kernels.c.update_residual(40, 0.3, r, w)
    assert close(r, old_r - 0.3 * old_w, 1e-15)
    assert not w.any()
    assert norm == pytest.approx(np.linalg.norm(r) ** 2)
    w[:] = old_w
    kernels.c.update_direction(40, 0.3, 0.5, 0.7, x, p, w)
    assert close(x, old_x + 0.3 * old_p, 1e-15)
    assert close(p, 0.7 * old_w + 0.5 * old_p, 1e-15)
    assert not w.any()


@pytest.mark.parametrize("method", loop.Method, ids=lambda method: method.name)
def test_the_iterations(kernels, method):
    rng = np.random.default_rng(0)
    mass, inverse = random_spd(rng, 2, SIZE)
    if method in (loop.Method.CG, loop.Method.CG_MERGED_GENERAL):
        mass += 0.01 * random(rng, SIZE, SIZE)
    values, b = np.linalg.eigvals(mass @ inverse).real, random(rng, SIZE)
    product, preconditioner = (
        loop.FunctionOperator(lambda x, y, a=a: np.add(y, a @ x, out=y), SIZE) for a in (mass, inverse)
    )
    work = loop.Iteration(product, SIZE, method, kernels)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setType("bras")
    ksp.setTolerances(max_it=7)
    ksp.setConvergenceHistory()
    work.r[:SIZE] = b
    plugin.record(ksp, 0, np.linalg.norm(b))
    work.start(bounds := (values.min(), values.max()))
    if method.name.startswith("CG"):  # a pause changes nothing
        work.run(ksp, preconditioner, until=3)
    work.run(ksp, preconditioner)
    x, norms = twins.iterate(mass, inverse, b, method.name, 7, bounds)
    assert close(work.solution()[:SIZE], x, 1e-10)
    assert close(ksp.getConvergenceHistory()[1:], norms, 1e-10)


@pytest.mark.parametrize(("sides", "is_definite"), [(1, True), (1, False), (2, True)])
def test_fronts(kernels, sides, is_definite):
    rng, matrices, dofs = cells(6)
    if not is_definite:  # The block of the odd DOFs is negated, which makes the matrix quasi-definite.
        matrices[(dofs[:, :, None] * dofs[:, None]) % 2 == 1] *= -1
    matrices += (sides - 1) * np.triu(matrices, 1) / 3
    dofs = np.unique(dofs, return_inverse=True)[1].reshape(dofs.shape).astype(np.int32)
    size = dofs.max() + 1
    np.add.at(matrix := np.zeros((size, size), SCALAR), (dofs[:, :, None], dofs[:, None]), matrices)
    graph = fronts.Graph(scipy.sparse.csr_array(matrix), np.ones(size, int), size, kernels)
    assert graph.fronts(np.arange(size), size) is None
    plan = graph.fronts(rng.permutation(size), np.inf)
    piece = fronts.Piece(*(to_lanes(a, kernels.lanes) for a in (dofs, lower(matrices), lower(adjoint(matrices)))))
    factors, signs, roots = plan.factorise([piece], np.argsort(plan.order).astype(np.int32), sides)
    (x, t), b = plan.vectors(), random(rng, size)
    for first, second, solved in ((0, -1, matrix), (-1, 0, adjoint(matrix))):
        x[:size] = b[plan.order]
        plan.forward(factors[first], x, t)
        if not is_definite:
            x[:size] *= signs
        plan.backward(factors[second], x, t)
        assert close(x[:size], np.linalg.solve(solved, b)[plan.order], 1e-11)
        assert not roots


def test_fold_facets():
    rng, sides = np.random.default_rng(0), np.array([0, 1, 3, 4, 5, 8])
    rows, columns = (np.array([rng.permutation(n + 3)[:n] for _ in range(10)]).reshape(5, 2, n) for n in (4, 3))
    given, targets, cells = random(rng, 5, 2, 4, 2, 3), rng.integers(0, 3, len(sides)), random(rng, 3, 4, 3)
    given[2, 0, :, 0] *= np.outer(*(np.isin(dofs[2, 0], dofs[2, 1]) for dofs in (rows, columns)))
    assert given[2, 0, :, 0].any()
    twins.fold_facets(given, rows, columns, sides, targets, expected := cells.copy())
    facets.fold(given, (rows, columns), sides, targets, cells)
    assert close(cells, expected, 1e-14)


def test_take_and_field_squares(kernels):
    rng = np.random.default_rng(0)
    index, x, y = rng.integers(0, 150, 50, dtype=np.int32), random(rng, 150), random(rng, 50)
    kernels.take(index, x, y)
    assert np.array_equal(y, x[index])
    weights, runs = rng.random(150) * (rng.random(150) < 0.9), np.repeat([0, 2, 1, 0], [40, 3, 70, 37]).astype(np.uint8)
    for fields in (None, runs, rng.permutation(runs)):
        kernels.c.field_squares(150, fields, weights, x, sums := np.zeros((3, 4)))
        chosen = [(weights > 0) & (f == (0 if fields is None else fields)) for f in range(3)]
        assert close(sums, [[weights[c] ** p @ np.abs(x[c]) ** 2 for p in (-1, 0, 1, 2)] for c in chosen], 1e-14)


def test_accumulate_and_checksum(kernels):
    rng = np.random.default_rng(0)
    index, values, total = rng.integers(-1, 9, 50, dtype=np.int32), random(rng, 50), np.zeros(10, SCALAR)
    kernels.accumulate(index, values, total)
    kernels.accumulate(index, None, total)
    expected = np.zeros_like(total)
    np.add.at(expected, index[index >= 0], values[index >= 0] + 1)
    assert close(total, expected, 1e-14)
    assert kernels.checksum(values) == twins.checksum(values.view(np.uint32)) != kernels.checksum(values[::-1])
    assert kernels.checksum(index[:49]) == twins.checksum(index[:49].view(np.uint32))
    assert kernels.checksum(values) != kernels.checksum(values * np.resize([-1, -1, 1], 50))


def test_instruction_set_is_chosen_at_run_time():
    show = "from petsc_bras.native.kernels import kernels; print(kernels.instruction_set)"
    assert run(sys.executable, "-c", show, env={"PETSC_BRAS_ISA": "generic"}).stdout.split()[0] == "generic"
    assert "runs only" in run(sys.executable, "-c", show, env={"PETSC_BRAS_ISA": "abacus"}).stderr


@pytest.mark.parametrize(("m", "n"), [(1, 2), (3, 4), (6, 13), (12, 22)])
def test_hybrid_inverses(kernels, m, n):
    rng, matrices, rows = cells(n)
    matrices[:, -1, -1], order = 0, rng.permutation(n)
    matrices += np.triu(matrices, 1) / 3
    traces, signs = rng.integers(0, SIZE, (CELLS, m), dtype=np.int32), rng.integers(-1, 2, (CELLS, m), dtype=np.int8)
    inverses = hybrid.CellInverses(order, *(to_lanes(a, kernels.lanes) for a in (rows, traces, signs)), kernels)
    factors, span = rng.choice([-1.0, 2.0], n), slice(0, CELLS // kernels.lanes)
    inverses.weights[:] = to_lanes(1 - signs**2 / 2, kernels.lanes)
    inverses.start(hybrid.Fields(order == n - 1, factors, np.ones(n), np.ones(n)))
    inverses.keep_skew(span, (found := inverses.invert(span, matrices, np.zeros((CELLS, n), bool))).skew)
    squares = np.abs(matrices[:, order][:, :, order]) ** 2
    assert close(from_lanes(found.norms), np.hstack([squares.sum(axis=1), squares.sum(axis=2)]), 1e-14)
    scaled = np.linalg.inv(factors[:, None] * matrices[:, order][:, :, order])
    for transposed in (False, True):
        f, y, (r, x) = random(rng, SIZE + 1), random(rng, SIZE + 1), np.zeros((2, SIZE + 1), SCALAR)
        inverses.apply(f, y, r, x, adjoint=transposed)
        g = adjoint(scaled) if transposed else scaled
        loads = twins.hybrid_apply(g if transposed else g * factors, rows, traces, signs, f, 0 * y)
        jumps = twins.hybrid_apply(g, rows, traces, signs, 0 * f, y)
        assert close(r, loads[0] + jumps[0], 1e-10)
        expected = twins.hybrid_apply(factors[:, None] * g, rows, traces, signs, f, y)[1]
        assert close(x, expected if transposed else loads[1] + jumps[1], 1e-10)


@pytest.mark.parametrize(
    "shapes", [[(2, 2)], [(13, 3), (3, 13)], [(4, 4, 4)], [(2, 3, 3), (3, 2, 3), (3, 3, 2)]], ids=str
)
def test_sum_factorisation(kernels, shapes):
    dim, points = len(shapes[0]), 3
    rng, _, dofs = cells(n := int(np.prod(shapes, axis=1).sum()))
    order, x, scale = rng.permutation(n), random(rng, SIZE), rng.random((CELLS, n)) * (rng.random((CELLS, n)) < 0.9)

    def lanes(values):
        return to_lanes(values.reshape(CELLS, -1).astype(SCALAR), kernels.lanes)

    def check(part, matrices, scale):
        part.add(0, part.units, x.ctypes.data, (y := aligned((SIZE,), zero=True)).ctypes.data)
        assert close(y, twins.apply(scale[:, :, None] * matrices * scale[:, None], dofs[:, order], x), 1e-11)

    index, tables = to_lanes(dofs, kernels.lanes), [[rng.random((k, k)) for k in shape] for shape in shapes]
    check(tensor.inverse_part(index, order, tables, lanes(scale), kernels), twins.kronecker(tables), scale)
    tables, x1d = [[rng.random((points, k)) for k in shape] for shape in shapes], np.linspace(0.1, 0.9, points)
    geometry = np.array([[1 - x1d, x1d], [-np.ones(points), np.ones(points)]]).swapaxes(1, 2)
    corners = np.pad(np.indices((2,) * dim).reshape(dim, -1), ((0, 3 - dim), (0, 0)))
    coordinates, rule = corners + 0.2 * rng.random((CELLS, 3, 2**dim)), rng.random(points**dim)
    for pullback in range(4 if len(shapes) == dim else 2):
        weights = rng.random((CELLS, len(rule) if pullback % 2 else 1))
        for some in (coordinates[:, :space] for space in range(dim, 4)):
            given = tensor.Quadrature(pullback, geometry, rule, lanes(some), lanes(weights))
            matrices = twins.tensor_mass(tables, pullback, geometry, rule, some, weights)
            check(tensor.mass_part(index, order, tables, lanes(scale), given, kernels), matrices, np.sign(scale))
