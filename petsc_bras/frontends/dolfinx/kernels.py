"""Run a DOLFINx form's compiled kernels on chosen cells of its spaces' mesh."""

from typing import Any

import numpy as np

from ...core.errors import BrasError, together
from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR
from ..blocks import unrolled
from ..facets import ByCell, fold
from . import points
from .spaces import Orientation, cell_map, cell_nodes, cells_in


class _Integral:
    """One kernel, on the cells or facets of one subdomain. See Integral in src/ufcx.c."""

    def __init__(self, form: Any, kind: Any, number: int) -> None:
        cpp, ufcx, ffi = form._cpp_object, form.ufcx_form, form.module.ffi
        self.key, self._mesh, own = (kind, number), cpp.mesh, cpp.function_spaces[0].mesh
        integral = ufcx.form_integrals[ufcx.form_integral_offsets[int(kind.value)] + number]
        self._kernel = int(ffi.cast("uintptr_t", getattr(integral, f"tabulate_tensor_{SCALAR.name}")))
        self._shape = [space.element.space_dimension for space in cpp.function_spaces]
        cells, places = np.asarray(cpp.domains(kind, number)), None
        if kind.name != "cell":
            cells, places = (np.ascontiguousarray(column) for column in cells.reshape(-1, 2).T)
        nodes, permutations = np.ascontiguousarray(cell_nodes(self._mesh)), np.zeros(len(cells), np.uint8)
        if places is not None and cpp.needs_facet_permutations and len(cells):
            permutations = self._mesh.topology.get_facet_permutations().reshape(len(nodes), -1)[cells, places]
        #: That of each entity; or of each side of each, for interior facets. A side outside a submesh has -1.
        self.cells, self.is_interior = cells_in(own, self._mesh, cells, places), kind.name == "interior_facet"
        start = order = None
        if not self.is_interior:
            if self.cells.min(initial=0) < 0:
                raise BrasError(
                    "The form integrates outside the submesh of its test and trial functions. Restrict the measure to "
                    "the entities that the submesh was made from, by subdomain_data."
                )
            counts = np.bincount(self.cells, minlength=len(cell_nodes(own)))
            start = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
            order = np.argsort(self.cells, kind="stable").astype(np.int32)
        self._arrays = start, order, cells, places, nodes, permutations

    def prepare(self, coefficients: Array, constants: Array) -> None:
        self._inputs = self._mesh.geometry.x, coefficients, constants
        stride = (1 + self.is_interior) * coefficients.size // max(len(self.cells), 1)
        sizes = *self._shape, self._arrays[4].shape[1], stride
        addresses = (0 if array is None else array.ctypes.data for array in (*self._arrays, *self._inputs))
        self.struct = np.array([self._kernel, *sizes, *addresses], np.int64)


class Block:
    """A compiled bilinear form, which adds to the block `fields` of the element matrices. Collective to create."""

    def __init__(self, form: Any, fields: tuple[int, int]) -> None:
        self._form, self.fields, self._spaces = form, fields, form.function_spaces
        self._mesh, self._shape = self._spaces[0].mesh, tuple(space.element.space_dimension for space in self._spaces)
        if form._cpp_object.needs_facet_permutations:
            form.mesh.topology.create_entity_permutations()
        #: Of the rows (False) and of the columns (True), where the DOFs depend on the cell's orientation.
        self._orientations: dict[bool, Orientation] = {}
        for columns, space in enumerate(self._spaces):
            if space.element.needs_dof_transformations:
                self._mesh.topology.create_entity_permutations()
                self._orientations[bool(columns)] = Orientation(space)
        kinds, comm = sorted(form.integral_types, key=lambda kind: kind.value), self._mesh.comm
        self._has_points = any(kind.name in points.KINDS for kind in kinds)
        kinds = [kind for kind in kinds if kind.name not in points.KINDS]
        with together(comm):
            self._integrals = [_Integral(form, kind, k) for kind in kinds for k in range(form.num_integrals(kind, 0))]
        self._interior = [(integral, ByCell(integral.cells)) for integral in self._integrals if integral.is_interior]
        owned = cell_map(self._mesh).size_local
        self._ghosts = np.unique(
            np.concatenate([np.zeros(0, int), *(i.cells[i.cells >= owned] for i in self._integrals)])
        )
        self._exchanges = self._has_points or bool(comm.allreduce(len(self._ghosts)))
        self._received: tuple[ByCell, Array] | None = None
        self._points = 0
        self._packed: int | None = None
        self._checksum = 0

    @property
    def has_interior_facets(self) -> bool:
        return bool(self._interior)

    def prepare(self) -> int:
        """Pack the coefficients and constants if they have changed, and return a checksum of all inputs. Collective."""
        from dolfinx import fem

        constants, functions = fem.pack_constants(self._form), self._form._cpp_object.coefficients
        inputs = hash(
            tuple(map(kernels.checksum, (self._form.mesh.geometry.x, constants, *(f.x.array for f in functions))))
        )
        changed = inputs != self._packed
        if self._mesh.comm.allreduce(changed) if self._exchanges else changed:
            coefficients = fem.pack_coefficients(self._form)
            for integral in self._integrals:
                integral.prepare(coefficients[integral.key], constants)
            self._packed, self._checksum = inputs, hash((inputs, self._exchange() if self._exchanges else 0))
        return self._checksum

    def _summed(self, cells: Array, shape: tuple[int, ...], scratch: Array | None) -> Array:
        sums = np.zeros((len(cells), *shape), SCALAR)
        for integral in (integral for integral in self._integrals if not integral.is_interior):
            kernels.c.tabulate(integral.struct, len(cells), cells.astype(np.int32), scratch, sums)
        return sums

    def _oriented(self, matrices: Array, *cells: Array) -> Array:
        """Given the cells of the rows and of the columns. It may overwrite `matrices`."""
        for columns, orientation in self._orientations.items():
            orientation.apply(matrices := np.ascontiguousarray(matrices), cells[columns], columns=columns)
        return matrices

    def _fold(self, integral: _Integral, sides: Array, places: Array, sums: Array) -> None:
        (m, n), (entities, numbers) = self._shape, np.unique(sides // 2, return_inverse=True)
        facets, given = np.zeros((len(entities), 2, m, 2, n), SCALAR), integral.cells.reshape(-1, 2)[entities]
        kernels.c.tabulate_facets(integral.struct, len(entities), entities.astype(np.int32), facets)
        pairs = given.clip(min=0)
        for i, j in np.ndindex(2, 2) if self._orientations else ():
            facets[:, i, :, j] = self._oriented(facets[:, i, :, j], pairs[:, i], pairs[:, j])
        rows, columns = (unrolled(space.dofmap.map()[pairs.ravel()], space.dofmap.bs) for space in self._spaces)
        rows[given.ravel() < 0] = columns[given.ravel() < 0] = -1
        fold(facets, (rows, columns), 2 * numbers + sides % 2, places, sums)

    def _share(self, cells: Array) -> Array:
        """What this rank's entities add to these cells, which may be ghosts."""
        matrices = self._oriented(self._summed(cells, self._shape, None), cells, cells)
        for integral, by_cell in self._interior:
            self._fold(integral, *by_cell.of(cells), matrices)
        return matrices

    def _exchange(self) -> int:
        """An entity is run by its owner alone, who sends the share of a ghost cell to that cell's owner.

        The terms of vertices and edges all go this way, even to the same rank.
        """
        comm, cells = self._mesh.comm, cell_map(self._mesh)
        sent, shares = self._ghosts, self._share(self._ghosts)
        if self._has_points:
            others = sum(len(integral.cells) // (1 + integral.is_interior) for integral in self._integrals)
            holders, matrices = points.captured(self._form, others, self._points)
            sent, shares, self._points = np.append(sent, holders), np.concatenate([shares, matrices]), len(holders)
        numbers, ghost = cells.local_to_global(sent.astype(np.int32)), sent >= cells.size_local
        owners = np.full(len(sent), comm.rank)
        owners[ghost] = cells.owners[sent[ghost] - cells.size_local]
        parcels = [(numbers[owners == rank], shares[owners == rank]) for rank in range(comm.size)]
        numbers, shares = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
        self._received = ByCell(numbers - cells.local_range[0]), shares
        return kernels.checksum(shares)

    def _with_received(self, cells: Array, sums: Array) -> Array:
        if self._received is not None:
            items, places = self._received[0].of(cells)
            shares = self._received[1][items]
            np.add.at(sums, places, shares if sums.ndim == 3 else shares.diagonal(axis1=1, axis2=2))
        return sums

    def matrices(self, cells: Array) -> Array:
        return self._with_received(cells, self._share(cells))

    def diagonals(self, cells: Array) -> Array:
        """For an element without DOF transformations. The kernels can only write whole matrices, here one at a time."""
        return self._with_received(cells, self._summed(cells, self._shape[:1], np.empty(self._shape, SCALAR)))
