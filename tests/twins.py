"""The plain NumPy twin of each C loop, on arrays with one cell to a row."""

import numpy as np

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


def checksum(words):
    mixed = (words + np.arange(len(words), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)) * np.uint64(
        0xBF58476D1CE4E5B9
    )
    return int((mixed ^ (mixed >> np.uint64(29))).sum())
