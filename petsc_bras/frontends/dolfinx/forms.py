"""Element matrices from DOLFINx forms, single or in blocks."""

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
from .kernels import Block
from .spaces import cell_map, cell_nodes, simple_spaces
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
    if not any(form.integral_types for form in forms.values()):
        raise blocks.zero_form()
    return len(rows), forms


def _spaces(count: int, forms: dict[tuple[int, int], Any]) -> list[Any]:
    used = [pair for fields, form in forms.items() for pair in zip(fields, form.function_spaces, strict=True)]
    if len(spaces := dict(used)) < count:
        raise blocks.zero_form()
    if not all(space.contains(spaces[field]) and spaces[field].contains(space) for field, space in used):
        raise blocks.different_spaces()
    return [spaces[field] for field in range(count)]


def _check(spaces: list[Any], forms: list[Any]) -> None:
    """That these blocks are sums over the cells of one mesh."""
    if not forms:
        raise blocks.zero_form()
    if any(form.ufcx_form is None or isinstance(form.module, list) for form in forms):
        raise BrasError(
            "The form has custom kernels or several types of cell, whose kernels BRAS cannot reach. Give its "
            "element matrices to elements_from_arrays."
        )
    # Only a Real space has a DOF that is not on any entity of the cell.
    parts = (part for space in spaces for part, _ in simple_spaces(space))
    if any(part.dofmap.index_map.size_global == 1 < cell_map(part.mesh).size_global for part in parts):
        raise blocks.real_block()
    if not all(space.mesh.topology is spaces[0].mesh.topology for space in spaces):
        raise blocks.several_meshes()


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


def _name(mesh: Any, cell: int) -> str:
    return blocks.cell_name(cell, mesh.geometry.x[cell_nodes(mesh)[cell], : mesh.geometry.dim], mesh.comm)


class _System:
    """The blocks of a form. Field f starts at the local index offsets[f]. Collective throughout."""

    def __init__(self, spaces: list[Any], forms: dict[tuple[int, int], Any], offsets: Array) -> None:
        self._spaces, self._offsets = spaces, offsets
        self._forms = {fields: form for fields, form in forms.items() if form.integral_types}
        self._blocks: dict[tuple[int, int], Block] = {}

    def _dofs(self, field: int) -> Array:
        space = self._spaces[field]
        return blocks.unrolled(space.dofmap.map()[: cell_map(space.mesh).size_local], space.dofmap.bs)

    def with_cells(self, record: Elements, wanted: list[int]) -> Elements:
        """The record with the cells of these fields, or else with the reason why they have none."""
        spaces = [self._spaces[field] for field in wanted]
        forms = {fields: form for fields, form in self._forms.items() if {*fields} <= {*wanted}}
        try:
            _check(spaces, [*forms.values()])
            self._blocks |= {
                fields: Block(form, fields) for fields, form in forms.items() if fields not in self._blocks
            }
        except BrasError as error:
            return replace(record, groups=(), refusal=error)
        parts, name = [self._blocks[fields] for fields in forms], functools.partial(_name, spaces[0].mesh)
        groups = blocks.coupled_fields(forms, self._offsets, self._dofs, wanted)
        interior = any(part.has_interior_facets for part in parts)
        return replace(
            record,
            groups=tuple(CellGroup(dofs, functools.partial(_matrices, parts, places), name) for dofs, places in groups),
            prepare=lambda: hash(tuple(part.prepare() for part in parts)),
            factors=functools.partial(factors_of, spaces, parts[0], interior=interior),
            facet_terms="dS" * interior,
            refusal=None,
        )

    def narrowed(self, record: Elements) -> Elements:
        present = [(lgmap >= 0).any() for lgmap in np.split(record.lgmap, self._offsets[1:-1])]
        return self.with_cells(record, np.flatnonzero(record.comm.allreduce(np.array(present, int))).tolist())


def elements_from_form(form: Any, bcs: Any, options: dict[str, Any] | None) -> Elements:
    """Collective."""
    from dolfinx import fem

    count, forms = _by_block(fem.form(form, dtype=SCALAR.type, form_compiler_options=dict(options or {})))
    bcs = tuple(bcs) if isinstance(bcs, Sequence) else () if bcs is None else (bcs,)
    if not all(isinstance(bc, fem.DirichletBC) for bc in bcs):
        raise BrasError(
            "BRAS takes DirichletBC conditions only. Give the list that the matrix is assembled with.",
            refusal=Refusal.EQUATION_BC,
        )
    spaces = _spaces(count, forms)
    comm = spaces[0].mesh.comm
    sizes = np.array(comm.allgather([s.dofmap.index_map.size_local * s.dofmap.index_map_bs for s in spaces]))
    rows = _global_rows(spaces, sizes, comm.rank)
    offsets = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    system = _System(spaces, forms, offsets)
    record = Elements(
        comm=comm,
        size=int(sizes[comm.rank].sum()),
        groups=(),
        lgmap=np.concatenate(rows),
        constrained=_constrained(spaces, offsets, bcs),
        prepare=lambda: 0,
        origin="a DOLFINx form",
        fields=_fields(spaces, offsets),
        narrowed=system.narrowed if count > 1 else None,
    )
    record = system.with_cells(record, [*range(count)])
    if count == 1:  # of several blocks, some may still serve a fieldsplit
        record.check_usable()
    return record
