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
from .. import blocks
from ..facets import ByCell, fold
from .cells import nodes_at
from .judging import INTERIOR


class _BlockKernelBuilder(_GlobalKernelBuilder):
    """Its kernel visits a list of entities, and adds each one's matrix to the row of an array that a map names."""

    _needs_subset = True

    def _as_global_kernel_arg(self, argument: Any) -> Any:
        if not isinstance(argument, OutputKernelArg):
            return super()._as_global_kernel_arg(argument)
        sides = 1 + _is_interior(self._indexed_function_spaces[0], self._mesh, self._integral_type)
        shape = tuple(sides * dofs_per_cell(space) for space in self._indexed_function_spaces)
        return op2.DatKernelArg(shape, op2.MapKernelArg(1, (1,) if self._mesh.extruded else None))


def dofs_per_cell(space: Any) -> int:
    return space.cell_node_map().arity * space.block_size


def _is_interior(space: Any, mesh: Any, kind: str) -> bool:
    """Whether an integral of this kind sees the space from two sides."""
    return kind in INTERIOR and space.mesh().topology is mesh.topology


def _cells_of(own: Any, mesh: Any, kind: str, subdomain: Any, subdomains: Any) -> Array | None:
    """For each entity of `mesh` that is integrated over, its cell in the space's `own` mesh, or None if it is one."""
    cells = None
    if mesh is not own:
        composed, kind = own.trans_mesh_entity_map(mesh, kind, subdomain, subdomains)
        for step in reversed(composed.maps_):
            values = step.values_with_halo.ravel()
            cells = values if cells is None else np.append(values, -1)[cells]
    if kind in INTERIOR:
        raise blocks.unfoldable([INTERIOR[kind]], "on the interior facets of another mesh")
    if kind in ("exterior_facet", "exterior_facet_vert"):
        facet_cell = own.exterior_facets.facet_cell.ravel()
        return facet_cell if cells is None else np.append(facet_cell, -1)[cells]
    return cells


class Integral:
    """One kernel on one subdomain, which adds to the block `fields` of the element matrices. Collective to create."""

    def __init__(self, builder: Any, wrapper: Any) -> None:
        self.fields: tuple[int, int] = builder._indices
        self._spaces, entities = builder._indexed_function_spaces, builder._iterset
        self._shape = tuple(dofs_per_cell(space) for space in self._spaces)
        self._inputs = [builder._as_parloop_arg(argument) for argument in builder._kinfo.arguments[1:]]
        self._function = compile_global_kernel(wrapper, entities.comm)
        subset = isinstance(entities, op2.Subset)
        self._whole = entities.superset if subset else entities
        self._slots = np.zeros(self._whole.total_size, INDEX)
        self._member = np.full(self._whole.total_size, not subset)
        if subset:
            self._member[entities.indices] = True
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

    def _run(self, entities: Array, first: Array, shape: tuple[int, ...]) -> Array:
        """A new array, to which each entity adds its matrix at `first`, and those of its further layers after that."""
        self._slots[entities] = first
        entities, found = np.ascontiguousarray(entities[self._member[entities]], INDEX), np.zeros(shape, SCALAR)
        self._function(
            0, len(entities), *self._whole._kernel_args_, entities.ctypes.data, found.ctypes.data, *self._addresses
        )
        return found

    def evaluate(self, columns: Array, first: Array, total: int) -> Array:
        """`total` matrices, of which those of base cell columns[k] start at first[k]. `columns` ascends strictly."""
        return self._run(columns, first, (total, *self._shape))


class _OneSided(Integral):
    """Over exterior facets or another mesh's entities, each of which lies in one of our `cells`."""

    def __init__(self, builder: Any, wrapper: Any, cells: Array) -> None:
        super().__init__(builder, wrapper)
        self._by_cell = ByCell(cells)

    def evaluate(self, columns: Array, first: Array, total: int) -> Array:
        entities, places = self._by_cell.of(columns)
        return self._run(entities, first[places], (total, *self._shape))


class _TwoSided(Integral):
    """Over interior facets, which are folded into their cells. A rank also runs those that its neighbours own."""

    def __init__(self, builder: Any, wrapper: Any) -> None:
        super().__init__(builder, wrapper)
        mesh, self._horizontal = builder._mesh, builder._integral_type == "interior_facet_horiz"
        self._height = mesh.layers - 1 if mesh.extruded else 1
        #: The facets of an entity, and for each entity its two base cells.
        self._count = self._height - (self._horizontal and not mesh.extruded_periodic)
        own = np.arange(len(self._member))
        self._pairs = (
            np.column_stack([own, own]) if self._horizontal else mesh.interior_facets.facet_cell.reshape(-1, 2)
        )
        self._by_cell = ByCell(
            np.where((self._member & (self._pairs >= 0).all(axis=1))[:, None], self._pairs, -1).ravel()
        )

    def evaluate(self, columns: Array, first: Array, total: int) -> Array:
        (sides, places), height = self._by_cell.of(columns), self._height
        entities, numbers = np.unique(sides // 2, return_inverse=True)
        shape = len(entities) * height, 2, self._shape[0], 2, self._shape[1]
        facets = self._run(entities, height * np.arange(len(entities)), shape)
        layers = (np.arange(height)[:, None] + [0, self._horizontal]) % height
        nodes = (nodes_at(space, self._pairs[entities, None], layers[None]) for space in self._spaces)
        rows, across = (
            blocks.unrolled(some.reshape(-1, some.shape[-1]), space.block_size)
            for some, space in zip(nodes, self._spaces, strict=True)
        )
        side, steps = sides[:, None] % 2, np.arange(self._count)
        chosen, targets = 2 * (numbers[:, None] * height + steps) + side, first[places, None] + layers[steps, side]
        fold(facets, (rows, across), chosen.ravel(), targets.ravel(), cells := np.zeros((total, *self._shape), SCALAR))
        return cells


def _integral(form: Any, kernel: Any, subdomain: Any, subdomains: Any, diagonal: bool) -> Integral:
    builder = ParloopBuilder(form, (), kernel, subdomain, subdomains, diagonal=diagonal)
    space, mesh, kind = builder._indexed_function_spaces[0], builder._mesh, kernel.kinfo.integral_type
    wrapper = _BlockKernelBuilder(form, kernel, subdomain, subdomains, diagonal=diagonal).build()
    if _is_interior(space, mesh, kind):
        return _TwoSided(builder, wrapper)
    cells = _cells_of(space.mesh().topology, mesh.topology, kind, subdomain, subdomains)
    return Integral(builder, wrapper) if cells is None else _OneSided(builder, wrapper, cells)


def compile_integrals(form: Any, parameters: dict[str, Any] | None, *, diagonal: bool = False) -> list[Integral]:
    """The kernels are the very ones that Firedrake assembles the form, or its diagonal, with. Collective."""
    assembler = get_assembler(
        form, form_compiler_parameters=parameters, **({"diagonal": True} if diagonal else {"mat_type": "aij"})
    )
    subdomains = assembler.all_integer_subdomain_ids
    return [
        _integral(assembler._form, kernel, subdomain, subdomains[kernel.indices][kernel.kinfo.domain_number], diagonal)
        for kernel, subdomain in assembler.local_kernels
    ]
