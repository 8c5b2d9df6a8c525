"""Run Firedrake's generated kernels on chosen cells, keeping the element matrices instead of summing them.

Firedrake has no public way to do this, so this file, and only this, builds on the private classes of its assembler.
"""

from typing import Any

import numpy as np
from firedrake.assemble import ParloopBuilder, _GlobalKernelBuilder, get_assembler
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from tsfc.kernel_args import OutputKernelArg

from ...native.kernels import Array, kernels
from ...native.plugin import INDEX, SCALAR
from .judging import check_cell_local


class _BlockKernelBuilder(_GlobalKernelBuilder):
    """Its kernel visits a list of entities, and adds each one's matrix to the row of an array that a map names."""

    _needs_subset = True

    def _as_global_kernel_arg(self, argument: Any) -> Any:
        if not isinstance(argument, OutputKernelArg):
            return super()._as_global_kernel_arg(argument)
        shape = tuple(dofs_per_cell(space) for space in self._indexed_function_spaces)
        return op2.DatKernelArg(shape, op2.MapKernelArg(1, (1,) if self._mesh.extruded else None))


def dofs_per_cell(space: Any) -> int:
    return space.cell_node_map().arity * space.block_size


def _cells_of(own: Any, mesh: Any, kind: str, subdomain: Any, subdomains: Any) -> Array | None:
    """For each entity of `mesh` that is integrated over, its cell in the space's `own` mesh, or None if it is one."""
    cells = None
    if mesh is not own:
        composed, kind = own.trans_mesh_entity_map(mesh, kind, subdomain, subdomains)
        for step in reversed(composed.maps_):
            values = step.values_with_halo.ravel()
            cells = values if cells is None else np.append(values, -1)[cells]
    check_cell_local({kind})
    if kind in ("exterior_facet", "exterior_facet_vert"):
        facet_cell = own.exterior_facets.facet_cell.ravel()
        return facet_cell if cells is None else np.append(facet_cell, -1)[cells]
    return cells


class Integral:
    """One kernel on one subdomain, which adds to the block `fields` of the element matrices. Collective to create."""

    def __init__(self, form: Any, kernel: Any, subdomain: Any, subdomains: Any, diagonal: bool) -> None:
        builder = ParloopBuilder(form, (), kernel, subdomain, subdomains, diagonal=diagonal)
        mesh, entities = builder._mesh, builder._iterset
        self.fields: tuple[int, int] = kernel.indices
        self._shape = tuple(dofs_per_cell(space) for space in builder._indexed_function_spaces)
        self._inputs = [builder._as_parloop_arg(argument) for argument in kernel.kinfo.arguments[1:]]
        wrapper = _BlockKernelBuilder(form, kernel, subdomain, subdomains, diagonal=diagonal).build()
        self._function = compile_global_kernel(wrapper, entities.comm)
        subset = isinstance(entities, op2.Subset)
        self._whole = entities.superset if subset else entities
        self._slots = np.zeros(self._whole.total_size, INDEX)
        self._member = None
        if subset:
            self._member = np.zeros(self._whole.total_size, bool)
            self._member[entities.indices] = True
        #: If the entities are not the cells themselves: the entities in the order of their cells, and those cells.
        self._by_cell: tuple[Array, Array] | None = None
        own = builder._indexed_function_spaces[0].mesh().topology
        if (cells := _cells_of(own, mesh.topology, kernel.kinfo.integral_type, subdomain, subdomains)) is not None:
            self._by_cell = (order := np.argsort(cells, kind="stable")), cells[order]
        self._addresses: tuple[int, ...] = ()

    def prepare(self) -> int:
        """Update the coefficients' halos, and return a checksum of all inputs. Collective."""
        checksums = []
        for argument in self._inputs:
            if isinstance(argument.data, op2.Dat):
                argument.data.global_to_local_begin(op2.READ)
                argument.data.global_to_local_end(op2.READ)
            checksums.append(kernels.checksum(argument.data._data))
        data = [address for argument in self._inputs for address in argument._kernel_args_]
        maps = {address: None for argument in self._inputs for address in argument.map_kernel_args}
        self._addresses = (*data, self._slots.ctypes.data, *maps)
        return hash(tuple(checksums))

    def evaluate(self, columns: Array, first: Array, total: int) -> Array:
        """`total` matrices, of which those of base cell columns[k] start at first[k]. `columns` ascends strictly."""
        entities = columns
        if self._by_cell is not None:
            order, cells = self._by_cell
            low = np.searchsorted(cells, columns)
            counts = np.searchsorted(cells, columns, side="right") - low
            entities = order[np.repeat(low - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())]
            first = np.repeat(first, counts)
        self._slots[entities] = first
        entities = np.ascontiguousarray(entities if self._member is None else entities[self._member[entities]], INDEX)
        blocks = np.zeros((total, *self._shape), SCALAR)
        self._function(
            0, len(entities), *self._whole._kernel_args_, entities.ctypes.data, blocks.ctypes.data, *self._addresses
        )
        return blocks


def compile_integrals(form: Any, parameters: dict[str, Any] | None, *, diagonal: bool = False) -> list[Integral]:
    """The kernels are the very ones that Firedrake assembles the form, or its diagonal, with. Collective."""
    assembler = get_assembler(
        form, form_compiler_parameters=parameters, **({"diagonal": True} if diagonal else {"mat_type": "aij"})
    )
    subdomains = assembler.all_integer_subdomain_ids
    return [
        Integral(assembler._form, kernel, subdomain, subdomains[kernel.indices][kernel.kinfo.domain_number], diagonal)
        for kernel, subdomain in assembler.local_kernels
    ]
