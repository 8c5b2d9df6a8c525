"""Element matrices from DOLFINx forms, single or in blocks."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...elements import CellGroup, Elements
from ...errors import BrasError, together
from ...native.kernels import Array
from ...native.plugin import INDEX, SCALAR
from .. import blocks
from .kernels import Block, owned_cells, simple_spaces
from .tensor import factors_of


def recognises(form: Any) -> bool:
    import ufl
    from dolfinx import fem

    if isinstance(form, Sequence) and not isinstance(form, str):
        return any(map(recognises, form))
    arguments = form.arguments() if isinstance(form, ufl.BaseForm) else ()
    return isinstance(form, fem.Form) or any(isinstance(a.ufl_function_space(), fem.FunctionSpace) for a in arguments)


def _by_block(compiled: Any) -> tuple[int, dict[tuple[int, int], Any]]:
    """The number of fields, and the blocks that are not None."""
    rows = compiled if isinstance(compiled, list) else [[compiled]]
    square = all(isinstance(row, list) and len(row) == len(rows) for row in rows)
    forms = {
        (i, j): form for i, row in enumerate(rows if square else ()) for j, form in enumerate(row) if form is not None
    }
    if not square or any(getattr(form, "rank", 0) != 2 for form in forms.values()):
        raise BrasError("BRAS needs a bilinear UFL form, or a square list of rows of them. Give problem.a.")
    for form in forms.values():
        if form.dtype != SCALAR:
            raise BrasError(f"The form is compiled for {form.dtype}, but this PETSc's scalars are {SCALAR}.")
        if form.integral_types and (form.ufcx_form is None or isinstance(form.module, list)):
            raise BrasError(
                "The form has custom kernels or several types of cell, whose kernels BRAS cannot reach. Give its "
                "element matrices to elements_from_arrays."
            )
        if others := {kind.name for kind in form.integral_types} - {"cell", "exterior_facet", "interior_facet"}:
            raise blocks.unfoldable(others, "over neither cells nor facets")
    if not any(form.integral_types for form in forms.values()):
        raise blocks.zero_form()
    return len(rows), forms


def _spaces(count: int, forms: dict[tuple[int, int], Any]) -> list[Any]:
    used = [pair for fields, form in forms.items() for pair in zip(fields, form.function_spaces, strict=True)]
    spaces, meshes = dict(used), [*(space.mesh for _, space in used), *(form.mesh for form in forms.values())]
    if len(spaces) < count:
        raise blocks.zero_form()
    if not all(space.contains(spaces[field]) and spaces[field].contains(space) for field, space in used):
        raise blocks.different_spaces()
    # Only a Real space has a DOF that is not on any entity of the cell.
    layouts = (part.dofmap for space in spaces.values() for part, _ in simple_spaces(space))
    if any(layout.index_map.size_global == 1 < _all_cells(meshes[0]) for layout in layouts):
        raise blocks.real_block()
    if not all(mesh.topology is meshes[0].topology for mesh in meshes):
        raise blocks.several_meshes()
    return [spaces[field] for field in range(count)]


def _all_cells(mesh: Any) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def _global_rows(spaces: list[Any], sizes: Array, rank: int) -> list[Array]:
    """Of each field's local DOFs. Nests and blocked matrices both have each rank's rows field after field.

    `sizes` (ranks, fields) counts the owned DOFs.
    """
    shifts = (np.cumsum(sizes) - sizes.ravel()).reshape(sizes.shape) - (np.cumsum(sizes, axis=0) - sizes)
    rows = []
    for shift, space in zip(shifts.T, spaces, strict=True):
        nodes, width = space.dofmap.index_map, space.dofmap.index_map_bs
        own = np.arange(*nodes.local_range) * width + shift[rank]
        first = np.concatenate([own, nodes.ghosts * width + shift[nodes.owners]])
        rows.append((first[:, None] + np.arange(width)).ravel().astype(INDEX))
    return rows


def _fields(spaces: list[Any], offsets: Array) -> Array:
    """That of each local DOF. Every part of a mixed element is a field."""
    fields = np.zeros(offsets[-1], np.uint8)
    parts = [
        (start, space, place)
        for start, space in zip(offsets, spaces, strict=False)
        for _, place in simple_spaces(space)
    ]
    for number, (start, space, place) in enumerate(parts[1:], 1):
        fields[start + blocks.unrolled(space.dofmap.map(), space.dofmap.bs)[:, place]] = min(number, 255)
    return fields


def _constrained(spaces: list[Any], offsets: Array, bcs: Sequence[Any]) -> Array:
    """As in DOLFINx's assembly, a condition on none of the spaces is passed over: one list serves all blocks."""
    pairs = ((field, bc) for field, space in enumerate(spaces) for bc in bcs if space.contains(bc.function_space))
    return np.concatenate([np.zeros(0, int), *(offsets[field] + bc.dof_indices()[0] for field, bc in pairs)])


def _matrices(parts: list[Block], places: blocks.Places, cells: Array) -> Array:
    return blocks.joined(len(cells), places, [(p.fields, p.matrices(cells)) for p in parts if p.fields[0] in places])


def elements_from_form(form: Any, bcs: Any, options: dict[str, Any] | None) -> Elements:
    """Collective."""
    from dolfinx import fem

    count, forms = _by_block(fem.form(form, dtype=SCALAR.type, form_compiler_options=dict(options or {})))
    bcs = tuple(bcs) if isinstance(bcs, Sequence) else () if bcs is None else (bcs,)
    if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise BrasError("BRAS takes DirichletBC conditions only. Give the list that the matrix is assembled with.")
    spaces = _spaces(count, forms)
    mesh = spaces[0].mesh
    comm, geometry = mesh.comm, mesh.geometry
    if any(space.element.needs_dof_transformations for space in spaces) or any(
        form._cpp_object.needs_facet_permutations for form in forms.values()
    ):
        mesh.topology.create_entity_permutations()
    with together(comm):
        parts = [Block(form, fields) for fields, form in forms.items() if form.integral_types]
    sizes = np.array(comm.allgather([s.dofmap.index_map.size_local * s.dofmap.index_map_bs for s in spaces]))
    rows = _global_rows(spaces, sizes, comm.rank)
    offsets = np.cumsum([0, *map(len, rows)], dtype=np.int32)

    def dofs_of(field: int) -> Array:
        return blocks.unrolled(spaces[field].dofmap.map()[: owned_cells(mesh)], spaces[field].dofmap.bs)

    def name(cell: int) -> str:
        return blocks.cell_name(cell, geometry.x[geometry.dofmaps[0][cell], : geometry.dim], comm)

    def prepare() -> int:
        return hash(tuple(part.prepare() for part in parts))

    interior = any(kind.name == "interior_facet" for form in forms.values() for kind in form.integral_types)
    groups = blocks.coupled_fields([part.fields for part in parts], offsets, dofs_of)
    return Elements(
        comm=comm,
        size=int(sizes[comm.rank].sum()),
        groups=tuple(CellGroup(dofs, functools.partial(_matrices, parts, places), name) for dofs, places in groups),
        lgmap=np.concatenate(rows),
        constrained=_constrained(spaces, offsets, bcs),
        prepare=prepare,
        origin="a DOLFINx form",
        factors=functools.partial(factors_of, spaces, parts[0], interior=interior),
        facet_terms="dS" * interior,
        fields=_fields(spaces, offsets),
    )
