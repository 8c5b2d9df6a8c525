"""The local eigenproblems, and the block-diagonal prolongation that they give. The notation is in subdomains.py."""

import numpy as np
from scipy.sparse import csr_array

from ...core.sparse import padded, sizes
from ...native.kernels import Array
from ...native.plugin import EPSILON, SCALAR
from .dense import RowCollector, adjoint, batches, cholesky, diagonals, fill_padding
from .subdomains import Subdomains

#: The local matrices are singular. Raising their diagonal by this fraction for each of their rows lets Cholesky yield
#: the Schur complement; unlike a pivoted factorisation, it can be batched. Only eigenvalues at rounding level move.
SHIFT_PER_ROW = 8 * EPSILON


def local_matrices(domains: Subdomains, members: Array) -> tuple[Array, Array]:
    """Return the local matrices A_i of some aggregates, and their DOFs.

    A_i is the sum of g^H g over the rows g of R_i, each divided by its multiplicity, so all the A_i sum to A. Its DOFs
    are those of the overlap and then those of the aggregate, each padded with -1.
    """
    index = np.hstack([padded(domains.overlaps, members), padded(domains.aggregates, members)])
    multiplicity = np.maximum(sizes(domains.touched), 1)
    weight = (1 / multiplicity).astype(SCALAR)
    return domains.g.gram(weight, padded(domains.row_sets, members), index), index


def _solve_eigenproblems(domains: Subdomains, members: Array) -> tuple[Array, Array]:
    """Solve S_i v = mu A[w_i, w_i] v for some aggregates. Return the mu, ascending, and the v as rows.

    S_i is the Schur complement of A_i on the aggregate w_i.
    """
    aggregates = padded(domains.aggregates, members)
    width = aggregates.shape[1]

    # The aggregate's DOFs come last, so the last block of A_i's Cholesky factor is the factor of S_i.
    local, index = local_matrices(domains, members)
    diagonal = diagonals(local)
    diagonal *= 1 + SHIFT_PER_ROW * index.shape[1]
    diagonal[diagonal == 0] = 1  # the padding, and overlap DOFs that only zeros reach
    schur_root = cholesky(local)[:, -width:, -width:]

    # With A[w_i, w_i] = L L^H, the mu are the eigenvalues of L^-1 S_i L^-H.
    l_inverse = np.linalg.inv(cholesky(fill_padding(domains.a.blocks(aggregates, aggregates), aggregates)))
    root = l_inverse @ schur_root
    values, vectors = np.linalg.eigh(root @ adjoint(root))
    return values, vectors.swapaxes(1, 2) @ l_inverse.conj()


def transposed_prolongation(domains: Subdomains, cutoff: float) -> tuple[csr_array, Array]:
    """Return this rank's diagonal block of P^T, and the number of its rows that each aggregate has.

    Those rows are the aggregate's eigenvectors with mu < `cutoff`.
    """
    widths = sizes(domains.aggregates)
    kept = np.zeros(domains.count, np.int64)
    kept_vectors = []
    for members in batches(widths, widths + sizes(domains.overlaps)):
        values, vectors = _solve_eigenproblems(domains, members)
        kept[members] = (values < cutoff).sum(axis=1)
        kept_vectors.append((members, vectors[:, : kept[members].max()].copy()))

    rows = RowCollector(kept, widths, domains.numbering.size)
    for members, vectors in kept_vectors:
        rows.put(members, vectors, padded(domains.aggregates, members))
    return rows.matrix(), kept
