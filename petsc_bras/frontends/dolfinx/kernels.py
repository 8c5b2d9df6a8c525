"""Run a DOLFINx form's compiled kernels on chosen cells. Spaces and meshes here are those of DOLFINx's C++ layer."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import BrasError
from ...native.kernels import Array, kernels
from ...native.plugin import SCALAR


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
    """One kernel, on the cells or exterior facets of one subdomain. See Integral in src/ufcx.c."""

    def __init__(self, form: Any, kind: Any, number: int) -> None:
        cpp, ufcx, ffi = form._cpp_object, form.ufcx_form, form.module.ffi
        self.key, self._mesh = (kind, number), cpp.mesh
        integral = ufcx.form_integrals[ufcx.form_integral_offsets[int(kind.value)] + number]
        self._kernel = int(ffi.cast("uintptr_t", getattr(integral, f"tabulate_tensor_{SCALAR.name}")))
        self._shape = [space.element.space_dimension for space in cpp.function_spaces]
        cells, facets = np.asarray(cpp.domains(kind, number)), None
        if kind.name == "exterior_facet":
            cells, facets = (np.ascontiguousarray(column) for column in cells.reshape(-1, 2).T)
        if cells.max(initial=-1) >= (owned := owned_cells(self._mesh)):
            raise BrasError("The form integrates over a ghost cell. List each cell or facet on its owner alone.")
        permutations = np.zeros(len(cells), np.uint8)
        if facets is not None and cpp.needs_facet_permutations:
            all_facets = self._mesh.topology.get_facet_permutations()
            permutations = all_facets.reshape(len(self._mesh.geometry.dofmaps[0]), -1)[cells, facets]
        start = np.concatenate([[0], np.cumsum(np.bincount(cells, minlength=owned))]).astype(np.int32)
        order = np.argsort(cells, kind="stable").astype(np.int32)
        self._arrays = start, order, facets, np.ascontiguousarray(self._mesh.geometry.dofmaps[0]), permutations

    def prepare(self, coefficients: Array, constants: Array) -> None:
        self._inputs = self._mesh.geometry.x, coefficients, constants
        sizes = *self._shape, self._arrays[3].shape[1], coefficients.shape[1]
        addresses = (0 if array is None else array.ctypes.data for array in (*self._arrays, *self._inputs))
        self.struct = np.array([self._kernel, *sizes, *addresses], np.int64)


class Block:
    """A compiled bilinear form, which adds to the block `fields` of the element matrices."""

    def __init__(self, form: Any, fields: tuple[int, int]) -> None:
        self._form, self.fields, self._mesh = form, fields, form.mesh
        kinds = sorted(form.integral_types, key=lambda kind: kind.value)
        self._integrals = [_Integral(form, kind, k) for kind in kinds for k in range(form.num_integrals(kind, 0))]
        self._shape = tuple(space.element.space_dimension for space in form.function_spaces)
        #: For the rows and for the columns: the elements whose DOFs depend on the cell's orientation, and their places.
        self._oriented = [
            [(part.element, place) for part, place in simple_spaces(space) if part.element.needs_dof_transformations]
            for space in form.function_spaces
        ]

    def prepare(self) -> int:
        """Pack the coefficients and constants as they are now, and return a checksum of all inputs."""
        from dolfinx import fem

        coefficients, constants = fem.pack_coefficients(self._form), fem.pack_constants(self._form)
        for integral in self._integrals:
            integral.prepare(coefficients[integral.key], constants)
        return hash(tuple(map(kernels.checksum, (self._mesh.geometry.x, constants, *coefficients.values()))))

    def _summed(self, cells: Array, shape: tuple[int, ...], scratch: Array | None) -> Array:
        sums = np.zeros((len(cells), *shape), SCALAR)
        for integral in self._integrals:
            kernels.c.tabulate(integral.struct, len(cells), cells.astype(np.int32), scratch, sums)
        return sums

    def matrices(self, cells: Array) -> Array:
        matrices = self._summed(cells, self._shape, None)
        if not any(self._oriented):
            return matrices
        permutations = self._mesh.topology.get_cell_permutation_info()[cells]
        for oriented in self._oriented:
            for element, place in oriented:
                rows, width = (
                    np.ascontiguousarray(matrices[:, place]),
                    element.space_dimension // element.basix_element.dim,
                )
                element.T_apply(rows.reshape(-1), permutations, width * rows.shape[2])
                matrices[:, place] = rows
            matrices = matrices.swapaxes(1, 2)
        return matrices

    def diagonals(self, cells: Array) -> Array:
        """For an element without DOF transformations. The kernels can only write whole matrices, here one at a time."""
        return self._summed(cells, self._shape[:1], np.empty(self._shape, SCALAR))
