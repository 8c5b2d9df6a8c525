"""Run a DOLFINx form's compiled kernels on chosen cells, keeping the element matrices instead of summing them.

An "entity" is a cell or facet that an integral is taken over. An interior facet has two "sides", which are numbered
2 * facet and 2 * facet + 1; any other entity has one. The measure's mesh may be a parent or submesh of the spaces'.
"""

from typing import Any

import numpy as np

from ...core.errors import BrasError, together
from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR
from ..blocks import unrolled
from ..facets import ByCell, fold
from . import points
from .sites import CellSites
from .spaces import Orientation, cell_map, cell_nodes


class _Integral:
    """One kernel, on the entities of one subdomain. After `prepare`, `struct` is an Integral of native/src/ufcx.c."""

    def __init__(self, form: Any, kind: Any, number: int, sites: CellSites) -> None:
        cpp_form = form._cpp_object
        #: Its key in the result of `fem.pack_coefficients`.
        self.key = (kind, number)
        self.is_interior = kind.name == "interior_facet"
        self._mesh = cpp_form.mesh
        self._kernel = _kernel_address(form, kind, number)
        self._shape = [space.element.space_dimension for space in cpp_form.function_spaces]
        self._nodes = np.ascontiguousarray(cell_nodes(self._mesh))

        # Each side is a cell of the measure's mesh and, for a facet, its number in that cell.
        cells = np.asarray(cpp_form.domains(kind, number))
        facets = None
        if kind.name != "cell":
            pairs = cells.reshape(-1, 2)
            cells = np.ascontiguousarray(pairs[:, 0])
            facets = np.ascontiguousarray(pairs[:, 1])

        permutations = np.zeros(len(cells), np.uint8)
        if facets is not None and cpp_form.needs_facet_permutations and len(cells):
            of_all_facets = self._mesh.topology.get_facet_permutations().reshape(len(self._nodes), -1)
            permutations = of_all_facets[cells, facets]

        #: For each side, its site. A side that is outside a submesh has -1.
        self.sites = sites.of_sides(self._mesh, cells, facets)

        starts = None
        order = None
        if not self.is_interior:
            starts, order = self._entities_by_site(sites.per_cell * len(cell_nodes(sites.mesh)))
        #: In the order of the C struct.
        self._topology = (starts, order, cells, facets, self._nodes, permutations)

    def _entities_by_site(self, site_count: int) -> tuple[Array, Array]:
        """Return `starts` and `order`, such that site s has the entities order[starts[s]:starts[s + 1]]."""
        if self.sites.min(initial=0) < 0:
            raise BrasError(
                "The form integrates outside the submesh of its test and trial functions. Restrict the measure to "
                "the entities that the submesh was made from, by subdomain_data."
            )
        counts = np.bincount(self.sites, minlength=site_count)
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        order = np.argsort(self.sites, kind="stable").astype(np.int32)
        return starts, order

    @property
    def sides_per_entity(self) -> int:
        return 2 if self.is_interior else 1

    def prepare(self, coefficients: Array, constants: Array) -> None:
        """Fill in `struct`, given the packed coefficients and constants."""
        # The struct holds only addresses, so the arrays must be kept alive here.
        self._inputs = (self._mesh.geometry.x, coefficients, constants)

        coefficients_per_entity = self.sides_per_entity * coefficients.size // max(len(self.sites), 1)
        sizes = [*self._shape, self._nodes.shape[1], coefficients_per_entity]
        addresses = [0 if array is None else array.ctypes.data for array in (*self._topology, *self._inputs)]
        self.struct = np.array([self._kernel, *sizes, *addresses], np.int64)


def _kernel_address(form: Any, kind: Any, number: int) -> int:
    """Return the address of the C function that FFCx has generated for an integral."""
    ufcx_form = form.ufcx_form
    integral = ufcx_form.form_integrals[ufcx_form.form_integral_offsets[int(kind.value)] + number]
    function = getattr(integral, f"tabulate_tensor_{SCALAR.name}")
    return int(form.module.ffi.cast("uintptr_t", function))


class Block:
    """A compiled bilinear form, which adds to the block `fields` of the element matrices. Collective to create."""

    def __init__(self, form: Any, fields: tuple[int, int], sites: CellSites) -> None:
        self.fields = fields
        self._form = form
        self._spaces = form.function_spaces
        self._sites = sites
        self._mesh = sites.mesh
        self._shape = tuple(space.element.space_dimension for space in self._spaces)
        comm = self._mesh.comm

        if form._cpp_object.needs_facet_permutations:
            form.mesh.topology.create_entity_permutations()
        self._row_orientation = self._orientation_of(self._spaces[0])
        self._column_orientation = self._orientation_of(self._spaces[1])

        kinds = sorted(form.integral_types, key=lambda kind: kind.value)
        self._has_point_terms = any(kind.name in points.KINDS for kind in kinds)
        with together(comm):
            self._integrals = [
                _Integral(form, kind, number, sites)
                for kind in kinds
                if kind.name not in points.KINDS
                for number in range(form.num_integrals(kind, 0))
            ]
        self._interior = [(integral, ByCell(integral.sites)) for integral in self._integrals if integral.is_interior]

        # Entities of this rank may add to ghost cells, whose owners must then be sent those contributions.
        owned_cells = cell_map(self._mesh).size_local
        touched = [integral.sites // sites.per_cell for integral in self._integrals]
        ghosts = [cells[cells >= owned_cells] for cells in touched]
        self._ghost_cells = np.unique(np.concatenate([np.zeros(0, int), *ghosts]))
        self._needs_exchange = self._has_point_terms or bool(comm.allreduce(len(self._ghost_cells)))
        #: The contributions that the last exchange brought, after an index of them by cell.
        self._received: tuple[ByCell, Array] | None = None
        #: The number of vertex and edge terms in the last exchange.
        self._point_term_count = 0

        #: The checksum of the inputs when they were last packed, and the same together with what was received.
        self._packed_checksum: int | None = None
        self._checksum = 0

    def _orientation_of(self, space: Any) -> Orientation | None:
        """Return a space's DOF transformations, or None if its DOFs do not depend on the cell's orientation."""
        if not space.element.needs_dof_transformations:
            return None
        space.mesh.topology.create_entity_permutations()
        return Orientation(space)

    @property
    def has_interior_facets(self) -> bool:
        """Whether the form has dS terms."""
        return bool(self._interior)

    def prepare(self) -> int:
        """Pack the coefficients and constants if they have changed, and return a checksum of all inputs. Collective."""
        from dolfinx import fem

        constants = fem.pack_constants(self._form)
        functions = self._form._cpp_object.coefficients
        inputs = [self._form.mesh.geometry.x, constants, *(function.x.array for function in functions)]
        checksum = hash(tuple(map(kernels.checksum, inputs)))

        changed = checksum != self._packed_checksum
        if self._needs_exchange:
            changed = self._mesh.comm.allreduce(changed)
        if not changed:
            return self._checksum

        coefficients = fem.pack_coefficients(self._form)
        for integral in self._integrals:
            integral.prepare(coefficients[integral.key], constants)

        received_checksum = 0
        if self._needs_exchange:
            received_checksum = self._exchange()
        self._packed_checksum = checksum
        self._checksum = hash((checksum, received_checksum))
        return self._checksum

    def matrices(self, cells: Array) -> Array:
        """Return this block of the element matrices of some owned cells."""
        matrices = self._local_contributions(cells)
        self._add_received(cells, matrices)
        return matrices

    def diagonals(self, cells: Array) -> Array:
        """Return the diagonals of `matrices`, for an element without DOF transformations and a form without dS."""
        # The kernels can only write whole matrices. They write one at a time here.
        scratch = np.empty(self._shape, SCALAR)
        diagonals = self._one_sided_sums(cells, self._shape[:1], scratch)
        self._add_received(cells, diagonals)
        return diagonals

    def _local_contributions(self, cells: Array) -> Array:
        """Return what this rank's entities add to some cells, which may be ghosts."""
        sites = self._sites.of_cells(cells)
        matrices = self._oriented(self._one_sided_sums(sites, self._shape, None), sites, sites)
        for integral, sides_by_site in self._interior:
            sides, targets = sides_by_site.of(sites)
            self._fold_facets(integral, sides, targets, matrices)
        return self._sites.joined(matrices)

    def _one_sided_sums(self, sites: Array, shape: tuple[int, ...], scratch: Array | None) -> Array:
        """Sum the integrals over cells and exterior facets. Given `scratch`, sum only the diagonals."""
        sums = np.zeros((len(sites), *shape), SCALAR)
        for integral in self._integrals:
            if not integral.is_interior:
                kernels.c.tabulate(integral.struct, len(sites), sites.astype(np.int32), scratch, sums)
        return sums

    def _oriented(self, matrices: Array, row_sites: Array, column_sites: Array) -> Array:
        """Return matrices with the DOF transformations of their rows' and columns' sites. It may work in place."""
        if self._row_orientation is not None:
            matrices = np.ascontiguousarray(matrices)
            self._row_orientation.apply(matrices, self._sites.space_cells(0, row_sites), columns=False)
        if self._column_orientation is not None:
            matrices = np.ascontiguousarray(matrices)
            self._column_orientation.apply(matrices, self._sites.space_cells(1, column_sites), columns=True)
        return matrices

    def _fold_facets(self, integral: _Integral, sides: Array, targets: Array, matrices: Array) -> None:
        """Add side sides[k] of an interior-facet integral to matrices[targets[k]], for every k."""
        m, n = self._shape
        facets, facet_of_side = np.unique(sides // 2, return_inverse=True)
        facet_matrices = np.zeros((len(facets), 2, m, 2, n), SCALAR)
        kernels.c.tabulate_facets(integral.struct, len(facets), facets.astype(np.int32), facet_matrices)

        # Site 0 stands in for a side that is outside a submesh. The DOFs of such a side are masked below.
        site_pairs = integral.sites.reshape(-1, 2)[facets]
        is_outside = site_pairs.ravel() < 0
        site_pairs = site_pairs.clip(min=0)

        if self._row_orientation is not None or self._column_orientation is not None:
            for i, j in np.ndindex(2, 2):
                block = facet_matrices[:, i, :, j]
                block[...] = self._oriented(block, site_pairs[:, i], site_pairs[:, j])

        rows, columns = (
            unrolled(space.dofmap.map()[self._sites.space_cells(axis, site_pairs.ravel())], space.dofmap.bs)
            for axis, space in enumerate(self._spaces)
        )
        rows[is_outside] = -1
        columns[is_outside] = -1
        fold(facet_matrices, (rows, columns), 2 * facet_of_side + sides % 2, targets, matrices)

    def _exchange(self) -> int:
        """Send the contributions to ghost cells to their owners, and return a checksum of those received. Collective.

        This is needed because only its owner runs an entity. The terms of vertices and edges all go this way, even to
        the same rank.
        """
        comm = self._mesh.comm
        index_map = cell_map(self._mesh)

        cells = self._ghost_cells
        contributions = self._local_contributions(cells)
        if self._has_point_terms:
            other_entities = sum(len(integral.sites) // integral.sides_per_entity for integral in self._integrals)
            point_cells, point_matrices = points.captured(self._form, other_entities, self._point_term_count)
            self._point_term_count = len(point_cells)
            cells = np.append(cells, point_cells)
            contributions = np.concatenate([contributions, point_matrices])

        global_cells = index_map.local_to_global(cells.astype(np.int32))
        is_ghost = cells >= index_map.size_local
        owners = np.full(len(cells), comm.rank)
        owners[is_ghost] = index_map.owners[cells[is_ghost] - index_map.size_local]

        outgoing = [(global_cells[owners == rank], contributions[owners == rank]) for rank in range(comm.size)]
        incoming = comm.alltoall(outgoing)
        global_cells = np.concatenate([their_cells for their_cells, _ in incoming])
        contributions = np.concatenate([their_matrices for _, their_matrices in incoming])

        self._received = (ByCell(global_cells - index_map.local_range[0]), contributions)
        return kernels.checksum(contributions)

    def _add_received(self, cells: Array, sums: Array) -> None:
        """Add what the exchange brought for some cells to `sums`, which holds their matrices or their diagonals."""
        if self._received is None:
            return
        by_cell, received = self._received
        items, targets = by_cell.of(cells)
        contributions = received[items]
        if sums.ndim == 2:
            contributions = contributions.diagonal(axis1=1, axis2=2)
        np.add.at(sums, targets, contributions)
