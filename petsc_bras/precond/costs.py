"""The cost model: one table of machine constants, and the formulas that turn counts into predicted nanoseconds.

No clock is read, so two runs of a program make the same choices, and all ranks agree. Only ratios of costs matter.
`scripts/measure_costs.py` measures the constants again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..native.plugin import SCALAR
from .base import Cost


@dataclass(frozen=True)
class Machine:
    """Nanoseconds on one core, for real numbers in double precision. These are of an AMD Zen 3 with AVX2."""

    #: A product with the cells' matrices: for each DOF of a cell, which is gathered and scattered.
    cell_dof: float = 0.6
    #: The same, for each entry of a cell's square matrix.
    cell_entry: float = 0.1
    #: A product with compact rows: for each byte that they take.
    row_byte: float = 0.05
    #: One pass over a vector: for each entry.
    vector_entry: float = 0.35

    #: Finding the supervariables and their graph: for each DOF of each cell.
    graph_index: float = 35
    #: Ordering by minimum degree: for each vertex of the graph.
    minimum_degree_vertex: float = 250
    #: The same, for each edge in each direction.
    minimum_degree_edge: float = 70
    #: Ordering by nested dissection: for each vertex of the graph.
    dissection_vertex: float = 3500
    #: The same, for each edge in each direction.
    dissection_edge: float = 300

    #: Factorising: for each entry of the factor.
    factor_entry: float = 3
    #: The same, for each entry of the triangle of a frontal matrix, which is assembled and passed on.
    front_entry: float = 2.5
    #: The same, for each frontal matrix.
    front: float = 900
    #: A multiplication and an addition in BLAS.
    dense_update: float = 0.065
    #: A multiplication and an addition in PETSc's own sparse factorisation.
    sparse_update: float = 0.8
    #: A forward and a backward substitution: for each entry of the factor.
    substitution_entry: float = 0.95
    #: The same, for each frontal matrix.
    substitution_front: float = 40
    #: Handing the interface's matrix to PETSc: for each entry.
    interface_entry: float = 250
    #: PETSc's solve on the interface: for each entry of its factor.
    interface_solve_entry: float = 2

    #: Setting up the coarse level of the traces: for each cell and each of its neighbours.
    coarse_set_up_link: float = 900
    #: One multigrid cycle on that level, for the same.
    coarse_cycle_link: float = 35
    #: Assembling the trace matrix and factorising it incompletely: for each entry of a cell's share.
    incomplete_set_up_entry: float = 110
    #: Applying that factor, for the same.
    incomplete_solve_entry: float = 1.3

    #: Python's share in one stage of making a factor.
    factor_stage_overhead: float = 4e5
    #: Python's share in one initial guess.
    guess_overhead: float = 6e4
    #: Python's share in one substitution.
    substitution_overhead: float = 2e4
    #: Python's and PETSc's share in setting up one of PETSc's solvers.
    petsc_set_up_overhead: float = 4e6
    #: Python's and PETSc's share in one iteration of one of PETSc's solvers.
    petsc_iteration_overhead: float = 8e4


MACHINE = Machine()
#: A complex number takes twice as long to read as a real one, and four times the arithmetic.
_WIDTH = SCALAR.itemsize / 8


class FactorCounts(NamedTuple):
    """The counts that decide the cost of a multifrontal factor of a Hermitian matrix, on one rank."""

    #: The entries of the factor.
    entries: float
    #: The frontal matrices.
    fronts: float
    #: The entries of the triangles of all frontal matrices and of all cells.
    front_entries: float
    #: The multiplications and additions of the elimination.
    updates: float
    #: The numbers that are held beside the factor at the peak.
    work_space: float


def on_worst_rank(comm: MPI.Intracomm, *values: float) -> list[float]:
    """Return the largest of each value over the ranks. Collective."""
    worst = np.array(values, float)
    comm.Allreduce(MPI.IN_PLACE, worst, op=MPI.MAX)
    return worst.tolist()


def cells_product(cells: int, dofs: int) -> float:
    """Return the cost of a product with so many cells of so many DOFs each."""
    return cells * (MACHINE.cell_dof * dofs + MACHINE.cell_entry * dofs * dofs) * _WIDTH**2


def vector_passes(size: float, passes: float) -> float:
    """Return the cost of reading or writing so many vectors."""
    return MACHINE.vector_entry * _WIDTH * size * passes


def guess(size: float, vectors: int, product: float) -> float:
    """Return the cost of a guess from so many vectors, without Python's share, given that of a product."""
    return product + vector_passes(size, 1.2 * vectors + 10)


def least_substitution(size: int, cell_entries: int) -> float:
    """Return a low estimate of the cost of a substitution, from the rows and the entries of the cells' triangles.

    The fill is about that of a mesh in 2D, which grows with the logarithm of the size.
    """
    entries = cell_entries * math.log2(size + 1) / 6
    return MACHINE.substitution_overhead + MACHINE.substitution_entry * _WIDTH * entries


def graph(indices: int) -> float:
    """Return the cost of finding the supervariables and their graph, for cells that have so many DOFs in all."""
    return MACHINE.factor_stage_overhead + MACHINE.graph_index * indices


def ordering(vertices: int, edges: int, *, dissection: bool) -> float:
    """Return the cost of ordering a graph by nested dissection, or else by minimum degree."""
    if dissection:
        work = MACHINE.dissection_vertex * vertices + MACHINE.dissection_edge * edges
    else:
        work = MACHINE.minimum_degree_vertex * vertices + MACHINE.minimum_degree_edge * edges
    return MACHINE.factor_stage_overhead + work


def factor(counts: FactorCounts, triangles: int) -> Cost:
    """Return the cost of a rank's own factor. It has one triangle if the matrix is Hermitian, and otherwise two."""
    moving = _WIDTH * (MACHINE.factor_entry * counts.entries + MACHINE.front_entry * counts.front_entries)
    arithmetic = MACHINE.dense_update * _WIDTH**2 * counts.updates
    set_up = MACHINE.factor_stage_overhead + triangles * (moving + arithmetic + MACHINE.front * counts.fronts)

    reading = MACHINE.substitution_entry * _WIDTH * counts.entries
    solve = MACHINE.substitution_overhead + reading + MACHINE.substitution_front * counts.fronts
    return Cost(set_up, solve, triangles * SCALAR.itemsize * (counts.entries + counts.work_space))


def interface_factor(own: int, total: int, ranks: int, triangles: int, *, distributed: bool) -> Cost:
    """Return the cost of PETSc's factor of the interface, of whose `total` DOFs this rank touches `own`.

    Unless it is `distributed`, each rank factorises the whole. It is about as dense as its largest part, and fills in
    further at each doubling of the ranks.
    """
    size = float(own if distributed else total)
    entries = size**2 * math.log2(ranks) / 2
    update = 2 * MACHINE.dense_update if distributed else MACHINE.sparse_update
    arithmetic = triangles * entries * size / 3 * update * _WIDTH**2
    set_up = MACHINE.petsc_set_up_overhead + MACHINE.interface_entry * size**2 + arithmetic

    solve = 10 * MACHINE.substitution_overhead + MACHINE.interface_solve_entry * _WIDTH * entries
    triplet_bytes = 40 + 3 * SCALAR.itemsize
    return Cost(set_up, solve, triplet_bytes * float(own) ** 2 + 2 * triangles * SCALAR.itemsize * entries)


def after_dissection(minimum_degree: Cost) -> Cost:
    """Estimate the cost of a factor under nested dissection, from its cost under minimum degree.

    Nested dissection gains much only in 3D, where a set-up costs many solves.
    """
    set_up, solve, memory = minimum_degree
    if set_up > 25 * solve:
        return Cost(0.3 * set_up, 0.5 * solve, 0.4 * memory)
    return Cost(0.9 * set_up, 0.9 * solve, 0.85 * memory)
