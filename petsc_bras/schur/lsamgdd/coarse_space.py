"""The local eigenproblems, and the block-diagonal prolongation that they give."""

import numpy as np
from scipy.sparse import csr_array

from ...core.errors import BrasError
from ...core.sparse import padded, sizes
from ...native.kernels import Array
from ...native.plugin import EPSILON, SCALAR
from .dense import RowCollector, adjoint, batches, fill_padding
from .subdomains import Subdomains

#: The local matrices are singular. Raising their diagonal by this fraction for each of their rows lets Cholesky, which
#: unlike a pivoted factorisation can be batched, yield the Schur complement;
#: it moves only eigenvalues at rounding level.
SHIFT_PER_ROW = 8 * EPSILON


def cholesky(blocks: Array) -> Array:
    try:
        factors = np.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        factors = np.full((1, 1, 1), np.nan)
    if not np.isfinite(np.einsum("bii->bi", factors)).all():
        raise BrasError(
            "lsamgdd met a block that is not positive definite. The Gram factor must have full column rank."
        )
    return factors


def local_matrices(domains: Subdomains, members: Array) -> tuple[Array, Array]:
    """The A_i of these aggregates, which sum to A, and their DOFs: the overlap's, then the aggregate's, each padded."""
    index = np.hstack([padded(domains.overlaps, members), padded(domains.aggregates, members)])
    weight = (1 / np.maximum(sizes(domains.touched), 1)).astype(SCALAR)
    return domains.g.gram(weight, padded(domains.row_sets, members), index), index


def _eigenvectors(domains: Subdomains, members: Array) -> tuple[Array, Array]:
    """mu, ascending, and v of S_i v = mu A[w_i, w_i] v, with v in the rows."""
    own = padded(domains.aggregates, members)
    local, index = local_matrices(domains, members)
    diagonal = np.einsum("bii->bi", local)
    diagonal *= 1 + SHIFT_PER_ROW * index.shape[1]
    diagonal[diagonal == 0] = 1  # the padding, and overlap DOFs that only zeros reach
    schur_root = cholesky(local)[:, -own.shape[1] :, -own.shape[1] :]
    whiten = np.linalg.inv(cholesky(fill_padding(domains.a.blocks(own, own), own)))
    root = whiten @ schur_root
    values, vectors = np.linalg.eigh(root @ adjoint(root))
    return values, vectors.swapaxes(1, 2) @ whiten.conj()


def transposed_prolongation(domains: Subdomains, cutoff: float) -> tuple[csr_array, Array]:
    """This rank's diagonal block of P^T, from the eigenvectors with mu < cutoff, and how many each aggregate keeps."""
    widths, kept, found = sizes(domains.aggregates), np.zeros(domains.count, np.int64), []
    for members in batches(widths, widths + sizes(domains.overlaps)):
        values, vectors = _eigenvectors(domains, members)
        kept[members] = (values < cutoff).sum(axis=1)
        found.append((members, vectors[:, : kept[members].max()].copy()))
    rows = RowCollector(kept, widths, domains.numbering.size)
    for members, vectors in found:
        rows.put(members, vectors, padded(domains.aggregates, members))
    return rows.matrix(), kept
