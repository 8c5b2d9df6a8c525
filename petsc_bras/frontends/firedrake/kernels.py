"""Run Firedrake's generated kernels on chosen cells, keeping the element matrices instead of summing them.

Firedrake has no public way to do this, so this file, and only this, builds on the private classes of its assembler.

An "entity" is a cell or facet that an integral is taken over; on an extruded mesh, a whole column of them.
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
from .cells import Visit, nodes_at
from .judging import INTERIOR


class _BlockKernelBuilder(_GlobalKernelBuilder):
    """Builder of a kernel that visits a list of entities, and adds each one's matrix to a slot in an array.

    A map gives the slot of each entity. Firedrake's own kernel would add the matrix to a PETSc Mat.
    """

    _needs_subset = True

    def _as_global_kernel_arg(self, argument: Any) -> Any:
        if not isinstance(argument, OutputKernelArg):
            return super()._as_global_kernel_arg(argument)

        spaces = self._indexed_function_spaces
        sides = 2 if _is_two_sided(spaces[0], self._mesh, self._integral_type) else 1
        shape = tuple(sides * _dofs_per_cell(space) for space in spaces)
        # On an extruded mesh, each layer has the next slot after that of the layer below.
        layer_offset = (1,) if self._mesh.extruded else None
        return op2.DatKernelArg(shape, op2.MapKernelArg(1, layer_offset))


def _dofs_per_cell(space: Any) -> int:
    return space.cell_node_map().arity * space.block_size


def _is_two_sided(space: Any, mesh: Any, integral_type: str) -> bool:
    """Return whether an integral over `mesh` sees the space from both sides of a facet."""
    return integral_type in INTERIOR and space.mesh().topology is mesh.topology


class Integral:
    """One kernel on one subdomain, which adds to the block `fields` of the element matrices. Collective to create.

    This class serves integrals over the space's own cells, and its subclasses serve the others.
    """

    def __init__(self, builder: Any, global_kernel: Any) -> None:
        self.fields: tuple[int, int] = builder._indices
        self._spaces = builder._indexed_function_spaces
        self._shape = tuple(_dofs_per_cell(space) for space in self._spaces)
        # The kernel's first argument is its output.
        self._inputs = [builder._as_parloop_arg(argument) for argument in builder._kinfo.arguments[1:]]

        subdomain = builder._iterset
        self._function = compile_global_kernel(global_kernel, subdomain.comm)
        if isinstance(subdomain, op2.Subset):
            self._all_entities = subdomain.superset
            self._in_subdomain = np.zeros(self._all_entities.total_size, bool)
            self._in_subdomain[subdomain.indices] = True
        else:
            self._all_entities = subdomain
            self._in_subdomain = np.ones(subdomain.total_size, bool)

        #: The map from an entity to its slot in the output. It is rewritten for each run.
        self._slots = np.zeros(self._all_entities.total_size, INDEX)
        #: The kernel's arguments after its output.
        self._addresses: tuple[int, ...] = ()

    def prepare(self) -> int:
        """Update the coefficients' halos, and return a checksum of all inputs. Collective."""
        checksums = []
        for argument in self._inputs:
            if isinstance(argument.data, op2.Dat):
                argument.data.global_to_local_begin(op2.READ)
                argument.data.global_to_local_end(op2.READ)
            checksums.append(kernels.checksum(argument.data._data))

        # PyOP2 passes all the data, and then each distinct map in the order of its first use.
        data = [address for argument in self._inputs for address in argument._kernel_args_]
        maps = dict.fromkeys(address for argument in self._inputs for address in argument.map_kernel_args)
        self._addresses = (*data, self._slots.ctypes.data, *maps)
        return hash(tuple(checksums))

    def evaluate(self, visit: Visit) -> Array:
        """Return this integral's part of the matrices of all the cells in the visited columns."""
        return self._run(visit.columns, visit.starts, (visit.total, *self._shape))

    def _run(self, entities: Array, slots: Array, shape: tuple[int, ...]) -> Array:
        """Return a new array, to which each entity has added its matrix at its slot, and its upper layers' after it."""
        self._slots[entities] = slots
        entities = np.ascontiguousarray(entities[self._in_subdomain[entities]], INDEX)
        output = np.zeros(shape, SCALAR)
        self._function(
            0,
            len(entities),
            *self._all_entities._kernel_args_,
            entities.ctypes.data,
            output.ctypes.data,
            *self._addresses,
        )
        return output


class _OneSided(Integral):
    """Integral over exterior facets or another mesh's entities, each of which lies in one of the space's `cells`."""

    def __init__(self, builder: Any, global_kernel: Any, cells: Array) -> None:
        super().__init__(builder, global_kernel)
        self._entities_by_cell = ByCell(cells)

    def evaluate(self, visit: Visit) -> Array:
        entities, column_index = self._entities_by_cell.of(visit.columns)
        return self._run(entities, visit.starts[column_index], (visit.total, *self._shape))


class _TwoSided(Integral):
    """Integral over interior facets, whose matrices are folded into those of their cells.

    A rank also runs the facets that its neighbours own. The two sides of entity e are numbered 2 e and 2 e + 1.
    """

    def __init__(self, builder: Any, global_kernel: Any) -> None:
        super().__init__(builder, global_kernel)
        mesh = builder._mesh
        is_horizontal = builder._integral_type == "interior_facet_horiz"
        self._height = mesh.layers - 1 if mesh.extruded else 1

        self._facets_per_entity = self._height
        if is_horizontal and not mesh.extruded_periodic:
            self._facets_per_entity -= 1

        # For each entity the columns on its two sides, and for each of its facets the layers on its two sides.
        layers = np.arange(self._height)
        if is_horizontal:
            columns = np.arange(len(self._in_subdomain))
            self._column_pairs = np.column_stack([columns, columns])
            self._layer_pairs = np.column_stack([layers, (layers + 1) % self._height])
        else:
            self._column_pairs = mesh.interior_facets.facet_cell.reshape(-1, 2)
            self._layer_pairs = np.column_stack([layers, layers])

        # A facet at the edge of the halo lacks one of its cells.
        is_usable = self._in_subdomain & (self._column_pairs >= 0).all(axis=1)
        self._sides_by_cell = ByCell(np.where(is_usable[:, None], self._column_pairs, -1).ravel())

    def evaluate(self, visit: Visit) -> Array:
        m, n = self._shape
        height = self._height
        sides, column_index = self._sides_by_cell.of(visit.columns)
        entities, entity_index = np.unique(sides // 2, return_inverse=True)

        facet_matrices = self._run(entities, height * np.arange(len(entities)), (len(entities) * height, 2, m, 2, n))
        rows, columns = (self._facet_dofs(space, entities) for space in self._spaces)

        # Expand each side of an entity into that side of each of its facets: the arrays are (sides, facets per entity).
        which_side = sides[:, None] % 2
        levels = np.arange(self._facets_per_entity)
        facet_sides = 2 * (entity_index[:, None] * height + levels) + which_side
        targets = visit.starts[column_index, None] + self._layer_pairs[levels, which_side]

        matrices = np.zeros((visit.total, m, n), SCALAR)
        fold(facet_matrices, (rows, columns), facet_sides.ravel(), targets.ravel(), matrices)
        return matrices

    def _facet_dofs(self, space: Any, entities: Array) -> Array:
        """Return a space's DOFs on some entities, with one row for each side of each of their facets."""
        nodes = nodes_at(space, self._column_pairs[entities, None], self._layer_pairs[None])
        return blocks.unrolled(nodes.reshape(-1, nodes.shape[-1]), space.block_size)


def compile_integrals(form: Any, parameters: dict[str, Any] | None, *, diagonal: bool = False) -> list[Integral]:
    """Return a form's integrals, with the very kernels that Firedrake assembles it, or its diagonal, by. Collective."""
    if diagonal:
        assembler = get_assembler(form, form_compiler_parameters=parameters, diagonal=True)
    else:
        assembler = get_assembler(form, form_compiler_parameters=parameters, mat_type="aij")

    subdomain_ids = assembler.all_integer_subdomain_ids
    integrals = []
    for kernel, subdomain in assembler.local_kernels:
        subdomains = subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        integrals.append(_compile_integral(assembler._form, kernel, subdomain, subdomains, diagonal))
    return integrals


def _compile_integral(form: Any, kernel: Any, subdomain: Any, subdomains: Any, diagonal: bool) -> Integral:
    """Return the `Integral` of a local kernel on one of the form's `subdomains`."""
    builder = ParloopBuilder(form, (), kernel, subdomain, subdomains, diagonal=diagonal)
    space = builder._indexed_function_spaces[0]
    mesh = builder._mesh
    integral_type = kernel.kinfo.integral_type
    global_kernel = _BlockKernelBuilder(form, kernel, subdomain, subdomains, diagonal=diagonal).build()

    if _is_two_sided(space, mesh, integral_type):
        return _TwoSided(builder, global_kernel)
    cells = _cell_of_each_entity(space.mesh().topology, mesh.topology, integral_type, subdomain, subdomains)
    if cells is None:
        return Integral(builder, global_kernel)
    return _OneSided(builder, global_kernel, cells)


def _cell_of_each_entity(
    space_mesh: Any, mesh: Any, integral_type: str, subdomain: Any, subdomains: Any
) -> Array | None:
    """Return the cell of `space_mesh` that each entity of an integral over `mesh` lies in, or -1 if there is none.

    The result is None if the entities are those very cells.
    """
    entity_map = None
    if mesh is not space_mesh:
        # From here on, the type is that of the integral as the space's mesh sees it.
        composed_map, integral_type = space_mesh.trans_mesh_entity_map(mesh, integral_type, subdomain, subdomains)
        for step in reversed(composed_map.maps_):
            entity_map = _followed_by(entity_map, step.values_with_halo.ravel())

    if integral_type in INTERIOR:
        raise blocks.unfoldable([INTERIOR[integral_type]], "on the interior facets of another mesh")
    if integral_type in ("exterior_facet", "exterior_facet_vert"):
        return _followed_by(entity_map, space_mesh.exterior_facets.facet_cell.ravel())
    return entity_map


def _followed_by(first: Array | None, second: Array) -> Array:
    """Return the composition of two index maps, under which -1 stays -1. None stands for the identity."""
    if first is None:
        return second
    return np.append(second, -1)[first]
