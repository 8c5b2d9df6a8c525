"""The cost model: one table of machine constants, and the formulas that turn counts into predicted nanoseconds.

No clock is read, so two runs of a program make the same choices, and all ranks agree. Only ratios of costs matter.
`scripts/measure_costs.py` measures the constants again.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..native.plugin import SCALAR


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
    #: A projection on the history, with its share of the compression: for each entry of the basis.
    history_entry: float = 0.42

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
    #: Unpacking, summing and scaling the dense matrix of an interface: for each entry.
    interface_entry: float = 25
    #: A product or a substitution with a dense matrix: for each entry.
    dense_entry: float = 0.3
    #: Assembling a matrix for a package, and the package's analysis of it: for each entry.
    package_entry: float = 60
    #: A package's solve on the interface: for each entry of its factor.
    package_solve_entry: float = 2

    #: One message between ranks. This and the next are typical of a cluster's network, and are not measured.
    latency: float = 2000
    #: The same, for each byte.
    message_byte: float = 1

    #: Setting up the coarse level of the traces: for each cell and each of its neighbours.
    coarse_set_up_link: float = 900
    #: One multigrid cycle on that level, for the same.
    coarse_cycle_link: float = 35
    #: Assembling the trace matrix and factorising it incompletely: for each entry of a cell's share.
    incomplete_set_up_entry: float = 40
    #: Applying that factor, for the same.
    incomplete_solve_entry: float = 1.3

    #: Assembling the matrix of the coarse space and setting up algebraic multigrid on it: for each entry.
    multigrid_set_up_entry: float = 150
    #: One cycle of that, for the same.
    multigrid_cycle_entry: float = 3.5

    #: Python's share in one application of the coarse space.
    coarse_overhead: float = 3e4
    #: Python's share in one stage of making a factor.
    factor_stage_overhead: float = 4e5
    #: Python's share in a projection on the history, and in its update.
    history_overhead: float = 6e4
    #: Python's share in one substitution.
    substitution_overhead: float = 2e4
    #: PETSc's share in one iteration on the interface.
    interface_iteration_overhead: float = 1e4
    #: The fixed cost of a solve by MUMPS, for each doubling of the ranks.
    mumps_solve_overhead: float = 4e5
    #: Python's and PETSc's share in setting up one of PETSc's solvers.
    petsc_set_up_overhead: float = 4e6
    #: Python's and PETSc's share in one iteration of one of PETSc's solvers.
    petsc_iteration_overhead: float = 8e4


MACHINE = Machine()
#: A complex number takes twice as long to read as a real one, and four times the arithmetic.
WIDTH = SCALAR.itemsize / 8
#: A rank exchanges messages with about so many others, if there are enough.
USUAL_NEIGHBOURS = 8
#: A guess reads or writes about so many vectors, beside its basis.
GUESS_VECTOR_PASSES = 10
#: A multigrid cycle exchanges values with the neighbours about so many times.
MULTIGRID_EXCHANGES = 12
#: The iterations that CG on the interface is expected to take.
INTERFACE_ITERATIONS = 12


def on_worst_rank(comm: MPI.Intracomm, *values: float) -> list[float]:
    """Return the largest of each value over the ranks. Collective."""
    worst = np.array(values, float)
    comm.Allreduce(MPI.IN_PLACE, worst, op=MPI.MAX)
    return worst.tolist()


def cells_product(cells: int, dofs: int) -> float:
    """Return the cost of a product with so many cells of so many DOFs each."""
    return cells * (MACHINE.cell_dof * dofs + MACHINE.cell_entry * dofs * dofs) * WIDTH**2


def dual_cells_product(cells: int, dual: int, primal: int) -> float:
    """Return the cost of the dual inverses, the restriction and the extension of so many cells with these DOFs."""
    if not dual:
        return 0.0
    transfer = MACHINE.cell_dof * (dual + primal) + 2 * MACHINE.cell_entry * dual * primal
    return cells_product(cells, dual) + cells * transfer * WIDTH**2


def multigrid(entries: float, ranks: int) -> tuple[float, float]:
    """Return the costs of setting up algebraic multigrid and of one cycle, for a rank with so many entries."""
    set_up = MACHINE.petsc_set_up_overhead + MACHINE.multigrid_set_up_entry * WIDTH * entries
    messages = MULTIGRID_EXCHANGES * exchange(ranks, 0)
    return set_up, MACHINE.coarse_overhead + MACHINE.multigrid_cycle_entry * WIDTH * entries + messages


def vector_passes(size: float, passes: float) -> float:
    """Return the cost of reading or writing so many vectors."""
    return MACHINE.vector_entry * WIDTH * size * passes


def history(size: float, vectors: int) -> float:
    """Return the cost of projecting on a history of so many vectors, and of keeping that up to date."""
    return MACHINE.history_overhead + MACHINE.history_entry * WIDTH * size * vectors


def guess(size: float, vectors: int, product: float) -> float:
    """Return the cost of a guess from so many vectors, without Python's share, given that of a product."""
    return product + MACHINE.history_entry * WIDTH * size * vectors + vector_passes(size, GUESS_VECTOR_PASSES)


def exchange(ranks: int, entries: float) -> float:
    """Return the cost of sending so many of a rank's entries to its neighbours, and of getting as many back."""
    neighbours = min(ranks - 1, USUAL_NEIGHBOURS)
    if not neighbours:
        return 0.0
    return 2 * (MACHINE.latency * neighbours + MACHINE.message_byte * SCALAR.itemsize * entries)


def reduction(ranks: int, entries: float = 1) -> float:
    """Return the cost of a sum over the ranks of so many entries."""
    return 2 * math.log2(ranks) * (MACHINE.latency + MACHINE.message_byte * SCALAR.itemsize * entries / 2)


def iteration_messages(ranks: int, shared: float) -> float:
    """Return the cost of communication in one iteration of CG, on a rank that shares so many DOFs with others."""
    return 2 * exchange(ranks, shared) + reduction(ranks)
