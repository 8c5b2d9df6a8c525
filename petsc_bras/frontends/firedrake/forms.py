"""Element matrices from Firedrake forms."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.elements import CHUNK_BYTES, CellGroup, Elements
from ...core.errors import BrasError
from ...native.kernels import Array
from ...native.plugin import SCALAR
from .. import blocks
from ..derivatives import differentiates_test_function
from .cells import Cells
from .judging import expanded, facet_terms, space_of, with_operators_evaluated
from .nodes import block_size_of, coordinates_of
from .tensor import factors_of

if TYPE_CHECKING:
    from .kernels import Integral

#: Returns the integrals of a form. It compiles them on its first call.
_Integrals = Callable[[], list["Integral"]]


def elements_from_form(form: Any, bcs: Any = (), *, form_compiler_parameters: dict[str, Any] | None = None) -> Elements:
    """Return the element matrices of a bilinear form under one Dirichlet condition or several. Collective."""
    import firedrake

    from .kernels import compile_integrals

    if isinstance(bcs, firedrake.bcs.BCBase):
        bcs = [bcs]
    bcs = tuple(bcs or ())

    given_form = form
    form = expanded(form, form_compiler_parameters)
    space = space_of(form, bcs)
    form, evaluate_operators = with_operators_evaluated(form)

    # Compile late: tensor storage never runs these kernels, and at high degree they take long to compile.
    integrals = functools.cache(lambda: compile_integrals(form, form_compiler_parameters))

    def prepare() -> int:
        evaluate_operators()
        return hash(tuple(integral.prepare() for integral in integrals()))

    # The local DOFs are numbered field after field, each with its ghosts.
    field_sizes = [field.dof_dset.total_size * field.block_size for field in space]
    offsets = np.cumsum([0, *field_sizes], dtype=np.int32)
    field_numbers = np.arange(len(space)).clip(max=blocks.LAST_FIELD).astype(np.uint8)

    return Elements(
        comm=space.comm,
        size=space.dof_dset.layout_vec.getLocalSize(),
        groups=_cell_groups(form, space, offsets, integrals),
        lgmap=space.dof_dset.lgmap.getIndices(),
        constrained=np.concatenate([np.zeros(0, int), *(_constrained_dofs(space, offsets, bc) for bc in bcs)]),
        prepare=prepare,
        origin="a Firedrake form",
        facet_terms=" and ".join(facet_terms(form)),
        inputs=(given_form, *bcs),
        factors=functools.partial(factors_of, form, form_compiler_parameters, evaluate_operators),
        fields=np.repeat(field_numbers, field_sizes),
        has_derivatives=differentiates_test_function(form),
        block_size=block_size_of(space),
        coordinates=coordinates_of(space),
    )


def _cell_groups(form: Any, space: Any, offsets: Array, integrals: _Integrals) -> tuple[CellGroup, ...]:
    """Return one group of cells for each set of fields that the form couples."""
    cells = Cells(space[0].mesh())

    # These forms are compiled at once: only the kernels tell which fields are coupled, and whether the terms on other
    # meshes can be served.
    nonzero_blocks = []
    if len(space) > 1 or len(form.ufl_domains()) > 1:
        nonzero_blocks = [integral.fields for integral in integrals()]

    field_sets = blocks.coupled_fields(
        nonzero_blocks, offsets, lambda field: cells.dofs(space[field]), range(len(space))
    )
    return tuple(
        CellGroup(dofs, functools.partial(_matrices, cells, integrals, places), cells.name)
        for dofs, places in field_sets
    )


def _matrices(cells: Cells, integrals: _Integrals, places: blocks.Places, wanted: Array) -> Array:
    """Return the element matrices of the wanted cells, for the fields in `places`."""
    # Kernels compute whole columns of an extruded mesh, which may be far more cells than are wanted.
    n = blocks.matrix_size(places)
    parts = cells.split(wanted, limit=CHUNK_BYTES // (n * n * SCALAR.itemsize))
    if len(parts) > 1:
        return np.concatenate([_matrices(cells, integrals, places, part) for part in parts])

    visit = cells.locate(wanted)
    terms = [(integral.fields, integral.evaluate(visit)) for integral in integrals() if integral.fields[0] in places]
    return visit.select(blocks.joined(visit.total, places, terms))


def _constrained_dofs(space: Any, offsets: Array, bc: Any) -> Array:
    """Return the local indices that are under a Dirichlet condition."""
    field = bc.function_space_index() if len(space) > 1 else 0
    block_size = space[field].block_size

    bc_space = bc.function_space()
    if bc_space.component is None:
        components = np.arange(block_size)
    else:
        components = bc_space.component
        bc_space = bc_space.parent

    if bc_space.dof_dset.set is not space[field].dof_dset.set:
        raise BrasError("A boundary condition is on another space than the form. Make it on the form's own space.")
    return offsets[field] + (bc.nodes[:, None] * block_size + components).ravel()
