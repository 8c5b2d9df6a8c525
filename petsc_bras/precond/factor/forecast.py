"""The predicted time and peak memory of a factor, from counts. Nothing here communicates, so it serves any ranks."""

import enum
import math
from collections.abc import Iterable
from typing import NamedTuple

from ...native.plugin import INDEX, SCALAR
from ..base import Cost
from ..costs import INTERFACE_ITERATIONS, MACHINE, WIDTH, exchange, reduction

_NUMBER = SCALAR.itemsize
#: Bytes at the peak of finding the graph, for each DOF of each cell, and for each row.
GRAPH_BYTES_PER_INDEX = 24
GRAPH_BYTES_PER_ROW = 120
#: Bytes at the peak of an ordering, for each edge in each direction, and for each vertex.
ORDERING_BYTES_PER_EDGE = 36
ORDERING_BYTES_PER_VERTEX = 160
#: Bytes that the graph and the symbolic factor keep: for each edge, each vertex, each front and each row of a front.
KEPT_BYTES_PER_EDGE = 5
KEPT_BYTES_PER_VERTEX = 28
KEPT_BYTES_PER_FRONT = 72
KEPT_BYTES_PER_FRONT_ROW = 4
#: Bytes of the vectors and index arrays of the numerical factor, for each row.
BYTES_PER_ROW = 24 + 5 * _NUMBER
#: The buffers of BLAS and of MPI.
FIXED_BYTES = 2e6
#: A package's fixed buffers.
PACKAGE_FIXED_BYTES = 16e6
#: Bytes for each entry that a rank adds to a package's matrix: PETSc's copy, its messages, and the package's copy.
PACKAGE_BYTES_PER_ENTRY = 3 * (_NUMBER + INDEX.itemsize)
#: MUMPS gathers the pattern on its first rank, in so many bytes for each entry that any rank adds.
MUMPS_GATHERED_BYTES = 12
#: A package's factor takes up to this many times the bytes of its entries, with its indices and its work space.
PACKAGE_FILL = 1.8
#: A package's solve takes about this many times as long as ours.
PACKAGE_SOLVE_RATIO = 1.5
#: The methods for the interface are compared by the cost of their set-up and so many solves.
USUAL_SOLVES = 100


class FactorCounts(NamedTuple):
    """The counts that decide the cost of a multifrontal factor of a Hermitian matrix, on one rank."""

    #: The entries of the factor.
    entries: float
    #: The frontal matrices, and the rows below their pivots.
    fronts: float
    front_rows: float
    #: The entries of the triangles of all frontal matrices.
    front_entries: float
    #: The multiplications and additions of the elimination.
    updates: float
    #: The numbers on the stack at its peak, and in the largest frontal matrix.
    work_space: float


class GraphCounts(NamedTuple):
    """The size of a reduced system on one rank."""

    rows: int
    #: The DOFs of all cells, and the entries of their triangles.
    indices: int
    cell_entries: int
    #: The supervariables, and their edges in each direction. They are 0 until the graph has been found.
    vertices: int = 0
    edges: int = 0


class InterfaceCounts(NamedTuple):
    """The size of the interface."""

    ranks: int
    #: Its DOFs in all, and the most that any rank touches.
    total: int
    own: int
    #: The sum over the ranks of the square of the DOFs that each touches.
    entries: float


class Method(enum.Enum):
    """Who solves for the DOFs that a rank cannot eliminate alone."""

    #: There are none.
    LOCAL = enum.auto()
    DENSE = enum.auto()
    ITERATION = enum.auto()
    PACKAGE = enum.auto()
    #: No rank eliminates anything, and a package factorises the whole reduced matrix.
    WHOLE_PACKAGE = enum.auto()


def graph_analysis(graph: GraphCounts) -> Cost:
    """Return the cost of finding the supervariables and their graph."""
    time = MACHINE.factor_stage_overhead + MACHINE.graph_index * graph.indices
    return Cost(time, 0, GRAPH_BYTES_PER_INDEX * graph.indices + GRAPH_BYTES_PER_ROW * graph.rows)


def ordering(graph: GraphCounts, *, dissection: bool) -> Cost:
    """Return the cost of ordering a graph by nested dissection, or else by minimum degree."""
    if dissection:
        work = MACHINE.dissection_vertex * graph.vertices + MACHINE.dissection_edge * graph.edges
    else:
        work = MACHINE.minimum_degree_vertex * graph.vertices + MACHINE.minimum_degree_edge * graph.edges
    memory = ORDERING_BYTES_PER_EDGE * graph.edges + ORDERING_BYTES_PER_VERTEX * graph.vertices
    return Cost(MACHINE.factor_stage_overhead + work, 0, memory)


def least_substitution(graph: GraphCounts) -> float:
    """Return a low estimate of the cost of a substitution, before the graph is known.

    The fill is about that of a mesh in 2D, which grows with the logarithm of the size.
    """
    entries = graph.cell_entries * math.log2(graph.rows + 1) / 6
    return MACHINE.substitution_overhead + MACHINE.substitution_entry * WIDTH * entries


def analysis_bytes(graph: GraphCounts, counts: FactorCounts | None) -> float:
    """Return the bytes that the graph keeps, with those of a symbolic factor if there is one."""
    size: float = KEPT_BYTES_PER_EDGE * graph.edges + KEPT_BYTES_PER_VERTEX * graph.vertices
    if counts is not None:
        size += KEPT_BYTES_PER_FRONT * counts.fronts + KEPT_BYTES_PER_FRONT_ROW * counts.front_rows
    return size


def local_factor(graph: GraphCounts, counts: FactorCounts, triangles: int) -> Cost:
    """Return the cost of a rank's own factor. It has one triangle if the matrix is Hermitian, and otherwise two."""
    assembled = counts.front_entries + graph.cell_entries
    moving = WIDTH * (MACHINE.factor_entry * counts.entries + MACHINE.front_entry * assembled)
    arithmetic = MACHINE.dense_update * WIDTH**2 * counts.updates
    set_up = MACHINE.factor_stage_overhead + triangles * (moving + arithmetic + MACHINE.front * counts.fronts)

    reading = MACHINE.substitution_entry * WIDTH * counts.entries
    solve = MACHINE.substitution_overhead + reading + MACHINE.substitution_front * counts.fronts

    numbers = triangles * (counts.entries + counts.work_space + graph.cell_entries)
    memory = FIXED_BYTES + _NUMBER * numbers + BYTES_PER_ROW * graph.rows + analysis_bytes(graph, counts)
    return Cost(set_up, solve, memory)


def by_package(own: Cost, graph: GraphCounts, counts: FactorCounts, triangles: int) -> Cost:
    """Return the cost of a rank's part if a package factorises that, given the cost of our `own` factor."""
    entries = 2 * graph.cell_entries
    # The package's fill and its copies of the matrix take the place of our work space.
    numbers = triangles * ((PACKAGE_FILL - 1) * counts.entries - counts.work_space)
    memory = _NUMBER * numbers + PACKAGE_BYTES_PER_ENTRY * graph.cell_entries
    set_up = MACHINE.petsc_set_up_overhead + MACHINE.package_entry * entries
    return Cost(own.set_up + set_up, PACKAGE_SOLVE_RATIO * own.solve, own.memory + PACKAGE_FIXED_BYTES + memory)


def _dense_interface(size: InterfaceCounts) -> Cost:
    entries = float(size.total) ** 2
    arithmetic = MACHINE.dense_update * WIDTH**2 * entries * size.total / 3
    summing = reduction(size.ranks, entries) + MACHINE.interface_entry * WIDTH * entries
    solve = MACHINE.substitution_overhead + MACHINE.dense_entry * WIDTH * entries + reduction(size.ranks, size.total)
    # Adding a rank's Schur complement takes two copies of that.
    return Cost(arithmetic + summing, solve, _NUMBER * (entries + 2 * float(size.own) ** 2))


def _iterative_interface(size: InterfaceCounts) -> Cost:
    entries = float(size.own) ** 2
    arithmetic = MACHINE.dense_update * WIDTH**2 * entries * size.own * 7 / 6
    messages = 2 * exchange(size.ranks, size.own) + 2 * reduction(size.ranks)
    iteration = MACHINE.interface_iteration_overhead + 2 * MACHINE.dense_entry * WIDTH * entries + messages
    solve = 2 * MACHINE.substitution_overhead + INTERFACE_ITERATIONS * iteration
    set_up = MACHINE.petsc_set_up_overhead + MACHINE.interface_entry * WIDTH * entries + arithmetic + solve
    return Cost(set_up, solve, 3 * _NUMBER * entries)


def _package_interface(size: InterfaceCounts, triangles: int, *, has_mumps: bool) -> Cost:
    """The interface fills in at each doubling of the ranks, and in 3D its largest separator grows faster still."""
    levels = math.log2(size.ranks)
    own = float(size.own)
    entries = own**2 * max(levels, size.ranks ** (1 / 3)) / 2
    matrix_bytes = PACKAGE_BYTES_PER_ENTRY * own**2
    if has_mumps:
        update = 2 * MACHINE.dense_update
        gathered = MUMPS_GATHERED_BYTES * size.entries
        messages = MACHINE.mumps_solve_overhead * levels + reduction(size.ranks, own)
    else:  # Each rank factorises a copy of the whole.
        update = MACHINE.sparse_update
        entries *= size.ranks
        gathered = PACKAGE_BYTES_PER_ENTRY * size.entries
        messages = reduction(size.ranks, size.total)

    arithmetic = triangles * entries * own * size.ranks ** (2 / 3) / 3 * update * WIDTH**2
    analysis = MACHINE.package_entry * (own**2 + size.entries)
    solve = 2 * MACHINE.substitution_overhead + MACHINE.package_solve_entry * WIDTH * entries + messages
    # The rank that has the largest front holds several times the mean share of the factor.
    factor_bytes = 2 * PACKAGE_FILL * triangles * _NUMBER * entries
    memory = PACKAGE_FIXED_BYTES + matrix_bytes + gathered + factor_bytes
    return Cost(MACHINE.petsc_set_up_overhead + analysis + arithmetic, solve, memory)


def interface(method: Method, size: InterfaceCounts, triangles: int, *, has_mumps: bool) -> Cost:
    """Return what the interface adds to the cost of the worst rank."""
    if not size.total:
        return Cost(0, 0)
    if method is Method.DENSE:
        return _dense_interface(size)
    if method is Method.ITERATION:
        return _iterative_interface(size)
    return _package_interface(size, triangles, has_mumps=has_mumps)


def total(*parts: Cost) -> Cost:
    """Return the sum of some costs."""
    return Cost(*(sum(values) for values in zip(*parts, strict=True)))


def best(choices: Iterable[tuple[Method, Cost]], memory_limit: float) -> tuple[Method, Cost]:
    """Return the fastest choice that is within the limit, or if there is none the one with the least memory."""

    def rank(choice: tuple[Method, Cost]) -> tuple[float, float]:
        cost = choice[1]
        return max(cost.memory, memory_limit), cost.set_up + USUAL_SOLVES * cost.solve

    return min(choices, key=rank)


def after_dissection(minimum_degree: Cost) -> Cost:
    """Estimate the cost of a factor under nested dissection, from its cost under minimum degree.

    Nested dissection gains much only in 3D, where a set-up costs many solves.
    """
    set_up, solve, memory = minimum_degree
    if set_up > 25 * solve:
        return Cost(0.3 * set_up, 0.5 * solve, 0.4 * memory)
    return Cost(0.9 * set_up, 0.9 * solve, 0.85 * memory)
