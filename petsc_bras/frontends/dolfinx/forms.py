"""Element matrices from a DOLFINx form, or from a square list of rows of forms."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.elements import CellGroup, Elements
from ...core.errors import BrasError, Refusal
from ...native.kernels import Array
from ...native.plugin import INDEX, SCALAR
from .. import blocks
from ..derivatives import differentiates_test_function
from . import points
from .kernels import Block
from .nodes import block_size_of, coordinates_of
from .sites import CellSites, FacetSites, facet_cells
from .spaces import cell_map, cell_nodes, simple_spaces
from .tensor import factors_of

#: Compiled forms, by the (row, column) pair of fields of their block.
_Forms = dict[tuple[int, int], Any]


def recognises(form: Any) -> bool:
    """Return whether a form, or any form in a nested list, belongs to DOLFINx."""
    import ufl
    from dolfinx import fem

    if isinstance(form, Sequence) and not isinstance(form, str):
        return any(recognises(item) for item in form)
    if isinstance(form, ufl.BaseForm):
        return any(isinstance(argument.ufl_function_space(), fem.FunctionSpace) for argument in form.arguments())
    return isinstance(form, fem.Form)


def elements_from_form(form: Any, bcs: Any, options: dict[str, Any] | None) -> Elements:
    """Return the element matrices of a form under Dirichlet conditions. `options` are for FFCx. Collective."""
    from dolfinx import fem

    compiled = fem.form(form, dtype=SCALAR.type, form_compiler_options=dict(options or {}))
    field_count, forms = _forms_by_block(compiled)
    bcs = _checked_conditions(bcs)
    spaces = _field_spaces(field_count, forms)

    # The local DOFs are numbered field after field, each with its ghosts.
    comm = spaces[0].mesh.comm
    owned_sizes = [space.dofmap.index_map.size_local * space.dofmap.index_map_bs for space in spaces]
    global_rows = _global_rows(spaces, np.array(comm.allgather(owned_sizes)), comm.rank)
    offsets = np.cumsum([0, *map(len, global_rows)], dtype=np.int32)

    # A cell may lack a facet of a field on a submesh. Then it has there the field's spare index, which has no row.
    spare_count = 0 if _are_on_one_mesh(spaces) else field_count
    global_rows.append(np.full(spare_count, -1, INDEX))

    system = _BlockSystem(spaces, forms, offsets)
    without_cells = Elements(
        comm=comm,
        size=int(sum(owned_sizes)),
        groups=(),
        lgmap=np.concatenate(global_rows),
        constrained=_constrained_dofs(spaces, offsets, bcs),
        prepare=lambda: 0,
        origin="a DOLFINx form",
        fields=_field_of_each_dof(spaces, offsets)[: offsets[-1] + spare_count],
        has_derivatives=differentiates_test_function(form),
        block_size=block_size_of(spaces),
        coordinates=coordinates_of(spaces),
        narrowed=system.narrowed if field_count > 1 else None,
    )
    elements = system.with_cells(without_cells, list(range(field_count)))

    # With several fields a refusal waits, because some of the blocks may still serve a fieldsplit.
    if field_count == 1:
        elements.check_usable()
    return elements


class _BlockSystem:
    """The blocks of a form, from which the cells of any subset of its fields can be made. All methods are collective.

    Field f starts at the local index offsets[f].
    """

    def __init__(self, spaces: list[Any], forms: _Forms, offsets: Array) -> None:
        self._spaces = spaces
        self._offsets = offsets
        self._forms = {fields: form for fields, form in forms.items() if form.integral_types}
        #: Each is made when it is first needed, for its fields and the field whose cells it adds to.
        self._blocks: dict[tuple[tuple[int, int], int], Block] = {}
        #: The results of `facet_cells`, by a field on the cells and a field on the facets.
        self._facet_cells: dict[tuple[int, int], Array] = {}

    def with_cells(self, elements: Elements, wanted: list[int]) -> Elements:
        """Return a copy of `elements` with the cells of the wanted fields, or with the reason why there are none."""
        spaces = [self._spaces[field] for field in wanted]
        forms = {fields: form for fields, form in self._forms.items() if set(fields) <= set(wanted)}
        host = max(wanted, key=lambda field: self._spaces[field].mesh.topology.dim)
        mesh = self._spaces[host].mesh
        try:
            _check_sum_over_cells(spaces, list(forms.values()), mesh)
            used_blocks = [self._block(fields, host) for fields in forms]
        except BrasError as error:
            return replace(elements, groups=(), refusal=error)

        name = functools.partial(_cell_name, mesh)
        dofs_of = functools.partial(self._owned_cell_dofs, host)
        groups = tuple(
            CellGroup(dofs, functools.partial(_matrices, used_blocks, places), name)
            for dofs, places in blocks.coupled_fields(forms, self._offsets, dofs_of, wanted)
        )
        has_interior_facets = any(block.has_interior_facets for block in used_blocks)
        return replace(
            elements,
            groups=groups,
            prepare=functools.partial(_prepare, used_blocks),
            factors=functools.partial(factors_of, spaces, used_blocks[0], has_interior_facets=has_interior_facets),
            facet_terms="dS" if has_interior_facets else "",
            refusal=None,
        )

    def narrowed(self, elements: Elements) -> Elements:
        """Return a copy of `elements` with the cells of only those fields that still have rows in its `lgmap`."""
        has_rows_here = [(lgmap >= 0).any() for lgmap in np.split(elements.lgmap, self._offsets[1:-1])]
        ranks_with_rows = elements.comm.allreduce(np.array(has_rows_here, int))
        return self.with_cells(elements, np.flatnonzero(ranks_with_rows).tolist())

    def _facets_of(self, host: int, field: int) -> Array | None:
        """Return a field's cell at each facet of each of the host field's cells, or None if they share a mesh."""
        mesh = self._spaces[host].mesh
        own_mesh = self._spaces[field].mesh
        if own_mesh.topology is mesh.topology:
            return None
        if (host, field) not in self._facet_cells:
            self._facet_cells[host, field] = facet_cells(mesh, own_mesh)
        return self._facet_cells[host, field]

    def _block(self, fields: tuple[int, int], host: int) -> Block:
        """Return a block as a part of the matrices of the host field's cells."""
        if (fields, host) not in self._blocks:
            mesh = self._spaces[host].mesh
            tables = (self._facets_of(host, fields[0]), self._facets_of(host, fields[1]))
            on_facets = [field for field, table in zip(fields, tables, strict=True) if table is not None]
            sites = FacetSites(mesh, self._spaces[on_facets[0]].mesh, tables) if on_facets else CellSites(mesh)
            self._blocks[fields, host] = Block(self._forms[fields], fields, sites)
        return self._blocks[fields, host]

    def _owned_cell_dofs(self, host: int, field: int) -> Array:
        """Return a field's DOFs in the owned cells of the host field."""
        dofmap = self._spaces[field].dofmap
        owned_cells = cell_map(self._spaces[host].mesh).size_local
        table = self._facets_of(host, field)
        if table is None:
            return blocks.unrolled(dofmap.map()[:owned_cells], dofmap.bs)

        dofs = blocks.unrolled(dofmap.map(), dofmap.bs)
        spare = np.full((1, dofs.shape[1]), self._offsets[-1] + field - self._offsets[field], dofs.dtype)
        return np.concatenate([dofs, spare])[table[:owned_cells]].reshape(owned_cells, table.shape[1] * dofs.shape[1])


def _prepare(used_blocks: list[Block]) -> int:
    return hash(tuple(block.prepare() for block in used_blocks))


def _matrices(used_blocks: list[Block], places: blocks.Places, cells: Array) -> Array:
    """Return some cells' element matrices for the fields in `places`."""
    terms = [(block.fields, block.matrices(cells)) for block in used_blocks if block.fields[0] in places]
    return blocks.joined(len(cells), places, terms)


def _cell_name(mesh: Any, cell: int) -> str:
    nodes = mesh.geometry.x[cell_nodes(mesh)[cell], : mesh.geometry.dim]
    return blocks.cell_name(cell, nodes, mesh.comm)


def _forms_by_block(compiled: Any) -> tuple[int, _Forms]:
    """Return the number of fields, and the blocks that are not None."""
    rows = compiled if isinstance(compiled, list) else [[compiled]]
    is_square = all(isinstance(row, list) and len(row) == len(rows) for row in rows)
    forms = {}
    if is_square:
        forms = {(i, j): form for i, row in enumerate(rows) for j, form in enumerate(row) if form is not None}

    is_bilinear = all(getattr(form, "rank", 0) == 2 for form in forms.values())
    if not is_square or not is_bilinear:
        raise BrasError("BRAS needs a bilinear UFL form, or a square list of rows of them. Give problem.a.")
    for form in forms.values():
        if form.dtype != SCALAR:
            raise BrasError(f"The form is compiled for {form.dtype}, but this PETSc's scalars are {SCALAR}.")
    if not any(form.integral_types for form in forms.values()):
        raise blocks.zero_form()
    return len(rows), forms


def _checked_conditions(bcs: Any) -> tuple[Any, ...]:
    """Return the boundary conditions as a tuple. They may be given as None, a single one or a sequence."""
    from dolfinx import fem

    if bcs is None:
        return ()
    if not isinstance(bcs, Sequence):
        bcs = [bcs]
    if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise BrasError(
            "BRAS takes DirichletBC conditions only. Give the list that the matrix is assembled with.",
            refusal=Refusal.EQUATION_BC,
        )
    return tuple(bcs)


def _field_spaces(field_count: int, forms: _Forms) -> list[Any]:
    """Return the function space of each field, on which all the blocks in its row and column must agree."""
    uses: list[tuple[int, Any]] = []
    for fields, form in forms.items():
        uses.extend(zip(fields, form.function_spaces, strict=True))

    spaces = dict(uses)
    if len(spaces) < field_count:
        raise blocks.zero_form()
    for field, space in uses:
        if not (space.contains(spaces[field]) and spaces[field].contains(space)):
            raise blocks.different_spaces()
    return [spaces[field] for field in range(field_count)]


def _are_on_one_mesh(spaces: list[Any]) -> bool:
    return all(space.mesh.topology is spaces[0].mesh.topology for space in spaces)


def _check_sum_over_cells(spaces: list[Any], forms: list[Any], mesh: Any) -> None:
    """Raise unless these blocks are sums over the cells of a mesh, with kernels that we can call."""
    if not forms:
        raise blocks.zero_form()
    if any(form.ufcx_form is None or isinstance(form.module, list) for form in forms):
        raise BrasError(
            "The form has custom kernels or several types of cell, whose kernels BRAS cannot reach. Give its "
            "element matrices to elements_from_arrays."
        )
    if any(_is_real(part) for space in spaces for part, _ in simple_spaces(space)):
        raise blocks.real_block()
    if _are_on_one_mesh(spaces):
        return

    others = [space.mesh.topology for space in spaces if space.mesh.topology is not mesh.topology]
    are_on_facets = all(topology.dim == mesh.topology.dim - 1 for topology in others)
    has_point_terms = any(kind.name in points.KINDS for form in forms for kind in form.integral_types)
    if not are_on_facets or has_point_terms or mesh.topology.cell_type.name in ("prism", "pyramid"):
        raise blocks.several_meshes()


def _is_real(space: Any) -> bool:
    """Return whether a space is the Real one. Only its DOF is on no entity of a cell, and so is shared by all cells."""
    return space.dofmap.index_map.size_global == 1 and cell_map(space.mesh).size_global > 1


def _global_rows(spaces: list[Any], sizes: Array, rank: int) -> list[Array]:
    """Return the matrix row of each local DOF of each field. `sizes`, of shape (ranks, fields), counts owned DOFs.

    In nests and in blocked matrices alike, each rank has its rows field after field.
    """
    starts_in_matrix = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape)
    starts_in_field = np.cumsum(sizes, axis=0) - sizes
    shifts = starts_in_matrix - starts_in_field

    rows = []
    for field, space in enumerate(spaces):
        nodes = space.dofmap.index_map
        block_size = space.dofmap.index_map_bs
        owned = np.arange(*nodes.local_range) * block_size + shifts[rank, field]
        ghosts = nodes.ghosts * block_size + shifts[nodes.owners, field]
        first_rows = np.concatenate([owned, ghosts])
        rows.append((first_rows[:, None] + np.arange(block_size)).ravel().astype(INDEX))
    return rows


def _field_of_each_dof(spaces: list[Any], offsets: Array) -> Array:
    """Return `Elements.fields`, with the spare indices. Every part of a mixed element counts as a field of its own."""
    fields = np.zeros(offsets[-1] + len(spaces), np.uint8)
    number = 0
    for field, (space, offset) in enumerate(zip(spaces, offsets[:-1], strict=True)):
        fields[offsets[-1] + field] = min(number, blocks.LAST_FIELD)
        for _, place in simple_spaces(space):
            if number > 0:
                dofs = blocks.unrolled(space.dofmap.map(), space.dofmap.bs)[:, place]
                fields[offset + dofs] = min(number, blocks.LAST_FIELD)
            number += 1
    return fields


def _constrained_dofs(spaces: list[Any], offsets: Array, bcs: Sequence[Any]) -> Array:
    """Return the local indices that are under the Dirichlet conditions.

    As in DOLFINx's assembly, a condition on none of the spaces is ignored, so that one list serves all blocks.
    """
    constrained = [np.zeros(0, int)]
    for field, space in enumerate(spaces):
        for bc in bcs:
            if space.contains(bc.function_space):
                constrained.append(offsets[field] + bc.dof_indices()[0])
    return np.concatenate(constrained)
