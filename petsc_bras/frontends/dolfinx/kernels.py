"""Run a DOLFINx form's compiled kernels on chosen cells. Spaces and meshes here are those of DOLFINx's C++ layer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import BrasError
from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR
from ..blocks import unrolled
from ..facets import ByCell, fold


def owned_cells(mesh: Any) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def simple_spaces(space: Any, first: int = 0) -> Iterator[tuple[Any, slice]]:
    """The spaces that a mixed one consists of, with their places in a cell."""
    element = space.element
    if not element.num_sub_elements or space.dofmap.bs > 1:  # a blocked element's copies stay together
        yield space, slice(first, first + element.space_dimension)
        return
    for part in (space.sub([k]) for k in range(element.num_sub_elements)):
        yield from simple_spaces(part, first)
        first += part.element.space_dimension


class _Integral:
    """One kernel, on the cells or facets of one subdomain. See Integral in src/ufcx.c."""

    def __init__(self, form: Any, kind: Any, number: int) -> None:
        cpp, ufcx, ffi = form._cpp_object, form.ufcx_form, form.module.ffi
        self.key, self._mesh = (kind, number), cpp.mesh
        integral = ufcx.form_integrals[ufcx.form_integral_offsets[int(kind.value)] + number]
        self._kernel = int(ffi.cast("uintptr_t", getattr(integral, f"tabulate_tensor_{SCALAR.name}")))
        self._shape = [space.element.space_dimension for space in cpp.function_spaces]
        cells, facets = np.asarray(cpp.domains(kind, number)), None
        if kind.name != "cell":
            cells, facets = (np.ascontiguousarray(column) for column in cells.reshape(-1, 2).T)
        permutations = np.zeros(len(cells), np.uint8)
        if facets is not None and cpp.needs_facet_permutations:
            all_facets = self._mesh.topology.get_facet_permutations()
            permutations = all_facets.reshape(len(self._mesh.geometry.dofmaps[0]), -1)[cells, facets]
        #: That of each entity; or of each side of each, for interior facets.
        self.cells, self.is_interior = cells, kind.name == "interior_facet"
        start = order = None
        if not self.is_interior:
            if cells.max(initial=-1) >= (owned := owned_cells(self._mesh)):
                raise BrasError("The form integrates over a ghost cell. List each cell or facet on its owner alone.")
            start = np.concatenate([[0], np.cumsum(np.bincount(cells, minlength=owned))]).astype(np.int32)
            order = np.argsort(cells, kind="stable").astype(np.int32)
        self._arrays = start, order, facets, np.ascontiguousarray(self._mesh.geometry.dofmaps[0]), permutations

    def prepare(self, coefficients: Array, constants: Array) -> None:
        self._inputs = self._mesh.geometry.x, coefficients, constants
        stride = (1 + self.is_interior) * coefficients.size // max(len(self.cells), 1)
        sizes = *self._shape, self._arrays[3].shape[1], stride
        addresses = (0 if array is None else array.ctypes.data for array in (*self._arrays, *self._inputs))
        self.struct = np.array([self._kernel, *sizes, *addresses], np.int64)


class Block:
    """A compiled bilinear form, which adds to the block `fields` of the element matrices."""

    def __init__(self, form: Any, fields: tuple[int, int]) -> None:
        self._form, self.fields, self._mesh = form, fields, form.mesh
        kinds = sorted(form.integral_types, key=lambda kind: kind.value)
        self._integrals = [_Integral(form, kind, k) for kind in kinds for k in range(form.num_integrals(kind, 0))]
        self._interior = [(integral, ByCell(integral.cells)) for integral in self._integrals if integral.is_interior]
        self._received: tuple[ByCell, Array] | None = None
        self._shape = tuple(space.element.space_dimension for space in form.function_spaces)
        #: For the rows and for the columns: the elements whose DOFs depend on the cell's orientation, and their places.
        self._oriented = [
            [(part.element, place) for part, place in simple_spaces(space) if part.element.needs_dof_transformations]
            for space in form.function_spaces
        ]

    def prepare(self) -> int:
        """Pack the coefficients and constants as they are now, and return a checksum of all inputs. Collective."""
        from dolfinx import fem

        coefficients, constants = fem.pack_coefficients(self._form), fem.pack_constants(self._form)
        for integral in self._integrals:
            integral.prepare(coefficients[integral.key], constants)
        if self._interior and self._mesh.comm.size > 1:
            self._exchange()
        received = self._received[1:] if self._received else ()
        return hash(tuple(map(kernels.checksum, (self._mesh.geometry.x, constants, *coefficients.values(), *received))))

    def _summed(self, cells: Array, shape: tuple[int, ...], scratch: Array | None) -> Array:
        sums = np.zeros((len(cells), *shape), SCALAR)
        for integral in (integral for integral in self._integrals if not integral.is_interior):
            kernels.c.tabulate(integral.struct, len(cells), cells.astype(np.int32), scratch, sums)
        return sums

    def _oriented_by(self, matrices: Array, row_cells: Array, column_cells: Array) -> Array:
        """For the DOFs as the mesh has them, from those of the reference cell. It may overwrite `matrices`."""
        if not any(self._oriented) or not len(matrices):
            return matrices
        for oriented, cells in zip(self._oriented, (row_cells, column_cells), strict=True):
            permutations = self._mesh.topology.get_cell_permutation_info()[cells]
            for element, place in oriented:
                rows, width = (
                    np.ascontiguousarray(matrices[:, place]),
                    element.space_dimension // element.basix_element.dim,
                )
                element.T_apply(rows.reshape(-1), permutations, width * rows.shape[2])
                matrices[:, place] = rows
            matrices = matrices.swapaxes(1, 2)
        return matrices

    def _folded(self, cells: Array) -> Array:
        """What this rank's interior facets add to these cells, which may be ghosts."""
        (m, n), sums = self._shape, np.zeros((len(cells), *self._shape), SCALAR)
        for integral, by_cell in self._interior:
            sides, places = by_cell.of(cells)
            entities, numbers = np.unique(sides // 2, return_inverse=True)
            facets, pairs = np.zeros((len(entities), 2, m, 2, n), SCALAR), integral.cells.reshape(-1, 2)[entities]
            kernels.c.tabulate_facets(integral.struct, len(entities), entities.astype(np.int32), integral.cells, facets)
            for i, j in np.ndindex(2, 2):
                facets[:, i, :, j] = self._oriented_by(facets[:, i, :, j], pairs[:, i], pairs[:, j])
            rows, columns = (unrolled(s.dofmap.map()[pairs.ravel()], s.dofmap.bs) for s in self._form.function_spaces)
            fold(facets, (rows, columns), 2 * numbers + sides % 2, places, sums)
        return sums

    def _exchange(self) -> None:
        """A facet is run by its owner alone, who sends the share of a ghost cell to that cell's owner."""
        comm, cells, owned = (
            self._mesh.comm,
            self._mesh.topology.index_map(self._mesh.topology.dim),
            owned_cells(self._mesh),
        )
        ghosts = np.unique(np.concatenate([integral.cells[integral.cells >= owned] for integral, _ in self._interior]))
        shares, owners, numbers = self._folded(ghosts), cells.owners[ghosts - owned], cells.ghosts[ghosts - owned]
        parcels = [(numbers[owners == rank], shares[owners == rank]) for rank in range(comm.size)]
        numbers, shares = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
        self._received = ByCell(numbers - cells.local_range[0]), shares

    def matrices(self, cells: Array) -> Array:
        matrices = self._oriented_by(self._summed(cells, self._shape, None), cells, cells)
        if self._interior:
            matrices += self._folded(cells)
        if self._received is not None:
            items, places = self._received[0].of(cells)
            np.add.at(matrices, places, self._received[1][items])
        return matrices

    def diagonals(self, cells: Array) -> Array:
        """For an element without DOF transformations. The kernels can only write whole matrices, here one at a time."""
        return self._summed(cells, self._shape[:1], np.empty(self._shape, SCALAR))
