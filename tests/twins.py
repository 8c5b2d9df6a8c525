"""The plain NumPy twin of each C loop, on arrays with one cell to a row."""

import functools

import numpy as np
import scipy.linalg

from helpers import adjoint


def to_lanes(values, lanes):
    return np.ascontiguousarray(values.reshape(-1, lanes, values.shape[1]).transpose(0, 2, 1))


def from_lanes(values):
    return values.transpose(0, 2, 1).reshape(len(values) * values.shape[2], values.shape[1])


def lower(matrices):
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def pack(matrices, order, dropped):
    kept = ~dropped[:, :, None] & ~dropped[:, None, :]
    return np.where(kept, matrices[:, order][:, :, order], np.eye(len(order)))


def eliminate(matrices, m):
    """The leading Cholesky columns with their diagonal inverted, the Schur complements and the growth."""
    columns = np.linalg.cholesky(matrices)[:, :, :m]
    schur = (matrices - columns @ adjoint(columns))[:, m:, m:]
    pivots = np.arange(m)
    columns[:, pivots, pivots] = 1 / columns[:, pivots, pivots]
    growth = (matrices[:, pivots, pivots] * columns[:, pivots, pivots] ** 2).sum(axis=1).real
    return np.hstack([lower(columns[:, :m]), columns[:, m:].reshape(len(matrices), -1)]), schur, growth


def invert(matrices, weight):
    growth = np.einsum("cii,cii->c", matrices, np.linalg.inv(matrices)).real
    return np.linalg.inv(np.linalg.cholesky(matrices)) * weight[:, None, :], growth


def apply(matrices, dofs, x):
    y = np.zeros_like(x)
    np.add.at(y, dofs, np.einsum("cij,cj->ci", matrices, x[dofs]))
    return y


def condense(matrices, m, inner, outer, b, size):
    r = np.zeros(size, b.dtype)
    np.add.at(r, outer, -(matrices[:, m:, :m] @ np.linalg.solve(matrices[:, :m, :m], b[inner][..., None]))[..., 0])
    return r


def recover(matrices, m, inner, outer, b, y):
    x = np.zeros_like(b)
    x[inner] = np.linalg.solve(matrices[:, :m, :m], b[inner][..., None] - matrices[:, :m, m:] @ y[outer][..., None])[
        ..., 0
    ]
    return x


def expand(matrices, m, inner, outer, x, z):
    """The product with each matrix less its Schur complement: on the skeleton, and inside the cells."""
    rest = matrices.copy()
    rest[:, m:, m:] -= eliminate(matrices, m)[1]
    products = np.einsum("cij,cj->ci", rest, np.hstack([x[inner], z[outer]]))
    r, y = np.zeros_like(z), np.zeros_like(x)
    np.add.at(r, outer, products[:, m:])
    y[inner] = products[:, :m]
    return r, y


def iterate(mass, inverse, b, method, steps, bounds):
    """The iterate and the residuals' norms, by the textbook's CG, or by the polynomials of the other methods."""
    x, r, p, rho, norms = np.zeros_like(b), b, np.zeros_like(b), np.inf, []
    if method in ("CHEBYSHEV", "RICHARDSON"):
        values, vectors = np.linalg.eig(mass @ inverse)
        centre, radius = sum(bounds) / 2, (bounds[1] - bounds[0]) / 2
        for step in range(1, steps + 1):
            chebyshev = np.polynomial.Chebyshev.basis(step)
            damping = chebyshev((centre - values) / radius) / chebyshev(centre / radius)
            r = vectors @ (
                (damping if method == "CHEBYSHEV" else (1 - values / centre) ** step) * np.linalg.solve(vectors, b)
            )
            norms.append(np.linalg.norm(r))
        return np.linalg.solve(mass, b - r), norms
    for _ in range(steps):
        previous, rho = rho, np.vdot(r, inverse @ r).real
        p = inverse @ r + rho / previous * p
        alpha = rho / np.vdot(p, mass @ p).real
        x, r = x + alpha * p, r - alpha * mass @ p
        norms.append(np.linalg.norm(r))
    return x, norms


def checksum(words):
    pairs = words[: len(words) // 2 * 2].view(np.uint64)
    mixed = (pairs ^ (pairs >> np.uint64(32))) + np.arange(len(pairs), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    return (int((mixed ^ (mixed >> np.uint64(29))).sum()) + len(words) % 2 * int(words[-1])) % 2**64


def pair_cells(dofs, least):
    """Each cell's partner, or -1."""
    common, partner = (dofs[:, None, :, None] == dofs[None, :, None, :]).sum(axis=(2, 3)), np.full(len(dofs), -1)
    for cell in range(len(dofs)):
        free = common[cell] * (partner < 0) * (np.arange(len(dofs)) > cell)
        if partner[cell] < 0 and free.max() >= least:
            partner[cell], partner[free.argmax()] = free.argmax(), cell
    return partner


def hybrid_apply(inverses, rows, traces, signs, f, y):
    """r and x, for cells whose first DOFs have the traces. The last entry of each vector stands for no DOF."""
    m, shares = traces.shape[1], np.ones(rows.shape)
    shares[:, :m] -= np.abs(signs) / 2
    v = shares * f[rows]
    v[:, :m] += signs * y[traces]
    u, r, x = np.einsum("cij,cj->ci", inverses, v), np.zeros_like(y), np.zeros_like(f)
    np.add.at(r, traces, signs * u[:, :m])
    np.add.at(x, rows, shares * u)
    return r, x


def kronecker(tables):
    """Block diagonal, with the Kronecker product of each component's tables."""
    return scipy.linalg.block_diag(*(functools.reduce(np.kron, component) for component in tables))


def tensor_mass(tables, pullback, geometry, rule, coordinates, weights):
    """(cells, n, n) matrices in the components' order. `coordinates` is (cells, axes, nodes)."""
    dim = len(tables[0])
    slopes = [kronecker([[geometry[int(axis == k)] for axis in range(dim)]]) for k in range(dim)]
    jacobian = np.einsum("kpn,cgn->cpgk", slopes, coordinates)
    metric = jacobian.swapaxes(2, 3) @ jacobian
    volume, one = np.sqrt(np.linalg.det(metric))[..., None, None], np.eye(len(tables))
    factor = [one, one / volume**2, metric / volume**2, np.linalg.inv(metric)][pullback] * volume
    values = kronecker(tables).reshape(len(tables), len(rule), -1)
    return np.einsum("api,cpab,bpj->cij", values, factor * (weights * rule)[..., None, None], values, optimize=True)


def fold_facets(facets, rows, columns, sides, targets, cells):
    """An entry between the two cells is shared equally among those of them that hold its row and its column. So are
    those of a cell's own block, if both cells hold all of it."""
    for side, target in zip(sides, targets, strict=True):
        facet, own = divmod(side, 2)
        for a, b in np.ndindex(2, 2):
            left, right = (dofs[facet, :, :, None] == dofs[facet, k] for dofs, k in ((rows, a), (columns, b)))
            holders = (left.any(axis=1)[:, :, None] & right.any(axis=1)[:, None, :]).sum(axis=0)
            block = facets[facet, a, :, b]
            if a == b and block[holders < 2].any():
                cells[target] += block * (a == own)
            else:
                cells[target] += left[own] @ (block / np.maximum(holders, 1)) @ right[own].T
