"""When -pc_type bras takes a coarse space, and what that needs to know of the user's matrix."""

import functools
import itertools

import numpy as np
from petsc4py import PETSc

from ..cells.fast.cellwise import CellSystem
from ..cells.stiffness import Stiffness, has_pure_stiffness
from ..core.elements import Elements
from ..core.errors import BrasError, Refusal
from ..core.probe import times
from ..native.kernels import Array
from ..native.plugin import EPSILON, SCALAR
from ..precond.coarse.bddc import Bddc, CoarseSettings, CoarseSpace
from ..reduce.null_spaces import declared_vectors, orthonormal
from .freshness import Source
from .mass_cells import MassSettings
from .selection import SelectionSettings

#: From this stiffness on, the iterations that a coarse space saves in one or two solves pay for its set-up.
FIXED_STIFFNESS = 100
#: From this stiffness on, BRAS alone is not even tried.
STARTING_STIFFNESS = 1000
#: A null vector's product is below this fraction of its diagonal terms. That of a smooth vector can be near 1e-10.
NULL_PRODUCT = 1e4 * EPSILON


def allows_coarse_space(source: Source, settings: MassSettings) -> bool:
    """Return whether the settings allow a coarse space. Raise if they both ask for one and rule it out."""
    has_cells = source.factors is None and settings.storage != "aij"
    if settings.coarse == "always" and not has_cells:
        raise BrasError(f"-pc_bras_coarse always needs -pc_bras_storage auto or element, not {settings.storage}.")
    return has_cells and settings.coarse != "never"


def is_fixed_coarse_space_wanted(stiffness: Stiffness, settings: MassSettings) -> bool:
    """Return whether a preconditioner that cannot switch later should have a coarse space."""
    return settings.coarse == "always" or stiffness.value >= FIXED_STIFFNESS


def starts_with_coarse_space(coarse: Bddc | None, stiffness: Stiffness) -> bool:
    """Return whether the selector is to start with the coarse space, and not wait until it pays. Collective."""
    if coarse is None or not (coarse.is_required or stiffness.value >= STARTING_STIFFNESS):
        return False
    return coarse.predict(stiffness.bras_iterations) is not None


def coarse_space_may_mend(error: BrasError, source: Source, settings: MassSettings) -> bool:
    """Return whether BRAS alone may have refused the cells because they are those of a stiffness matrix. Collective."""
    if error.refusal is not Refusal.NOT_DEFINITE or not allows_coarse_space(source, settings):
        return False
    return source.elements.has_derivatives or has_pure_stiffness(source.elements)


def _rigid_body_modes(elements: Elements) -> Array:
    """Return the translations, and the rotations about the centre, as rows of about one size. Collective."""
    assert elements.coordinates is not None
    points = elements.coordinates().real
    count, dim = points.shape
    all_nodes = max(elements.comm.allreduce(count), 1)
    points = points - elements.comm.allreduce(points.sum(axis=0)) / all_nodes
    points /= np.sqrt(elements.comm.allreduce(np.vdot(points, points)) / all_nodes)

    modes = [np.tile(direction, count) for direction in np.eye(dim)]
    for first, second in itertools.combinations(range(dim), 2):
        rotation = np.zeros_like(points)
        rotation[:, first] = -points[:, second]
        rotation[:, second] = points[:, first]
        modes.append(rotation.ravel())
    return np.array(modes, SCALAR)


def _near_null_space(matrix: PETSc.Mat, elements: Elements) -> Array:
    """Return as rows the near null space that the user has set, or else the rigid-body modes, or none. Collective."""
    space = matrix.getNearNullSpace()
    if space:
        vectors = [vector.array_r for vector in space.getVecs()]
        if space.hasConstant():
            vectors.append(np.ones(elements.size))
        return np.array(vectors, SCALAR)
    if elements.coordinates is not None:
        return _rigid_body_modes(elements)
    return np.zeros((0, elements.size), SCALAR)


def make_coarse_space(cells: CellSystem, source: Source, pc: PETSc.PC, selection: SelectionSettings) -> CoarseSpace:
    """Return the coarse space of some cells, with nothing computed yet."""
    matrix = pc.getOperators()[1]
    block_size = source.elements.block_size or matrix.getBlockSize()
    near_null_space = functools.partial(_near_null_space, matrix, source.elements)
    settings = CoarseSettings(selection.package, selection.policy.memory_limit, block_size, near_null_space)
    return CoarseSpace(cells, settings)


def null_vectors(pc: PETSc.PC, diagonal: Array) -> Array:
    """Return orthonormal rows for the null space that the user has set, as far as it is Pmat's. Collective.

    `diagonal` holds the size of Pmat's diagonal entries.
    """
    matrix = pc.getOperators()[1]
    comm = matrix.comm.tompi4py()
    null = []
    for vector in declared_vectors(pc.getOperators()):
        squares = np.array([np.linalg.norm(times(matrix, vector)), np.linalg.norm(diagonal * vector)]) ** 2
        image, bound = comm.allreduce(squares)
        if image < NULL_PRODUCT**2 * bound:
            null.append(vector)
    if not null:
        return np.zeros((0, len(diagonal)), SCALAR)
    return orthonormal(np.array(null, SCALAR), comm)
