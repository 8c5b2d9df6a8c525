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
from .cells import Cells
from .judging import expanded, facet_terms, space_of, with_operators_evaluated
from .tensor import factors_of

if TYPE_CHECKING:
    from .kernels import Integral


def _constrained(space: Any, offsets: Array, bc: Any) -> Array:
    field = bc.function_space_index() if len(space) > 1 else 0
    width, component, on = space[field].block_size, bc.function_space().component, bc.function_space()
    if (on if component is None else on.parent).dof_dset.set is not space[field].dof_dset.set:
        raise BrasError("A boundary condition is on another space than the form. Make it on the form's own space.")
    return offsets[field] + (bc.nodes[:, None] * width + (np.arange(width) if component is None else component)).ravel()


def _matrices(cells: Cells, integrals: Callable[[], list["Integral"]], places: blocks.Places, wanted: Array) -> Array:
    n = max(place.stop for place in places.values())
    if len(runs := cells.runs(wanted, CHUNK_BYTES // (n * n * SCALAR.itemsize))) > 1:
        return np.concatenate([_matrices(cells, integrals, places, run) for run in runs])
    columns, first, total, picks = cells.locate(wanted)
    terms = [(i.fields, i.evaluate(columns, first, total)) for i in integrals() if i.fields[0] in places]
    matrices = blocks.joined(total, places, terms)
    return matrices if picks is None else matrices[picks]


def elements_from_form(form: Any, bcs: Any = (), *, form_compiler_parameters: dict[str, Any] | None = None) -> Elements:
    """Collective."""
    import firedrake

    from .kernels import compile_integrals

    bcs = (bcs,) if isinstance(bcs, firedrake.bcs.BCBase) else tuple(bcs or ())
    given, space = form, space_of(form := expanded(form, form_compiler_parameters), bcs)
    form, evaluate = with_operators_evaluated(form)
    offsets = np.cumsum([0, *(field.dof_dset.total_size * field.block_size for field in space)], dtype=np.int32)
    # Tensor storage never runs these kernels, which at high degree take long to compile.
    integrals = functools.cache(lambda: compile_integrals(form, form_compiler_parameters))
    at_once = len(space) > 1 or len(form.ufl_domains()) > 1
    cells, coupled = Cells(space[0].mesh()), [integral.fields for integral in integrals()] if at_once else []
    fields = blocks.coupled_fields(coupled, offsets, lambda field: cells.dofs(space[field]), range(len(space)))

    def prepare() -> int:
        evaluate()
        return hash(tuple(integral.prepare() for integral in integrals()))

    return Elements(
        comm=space.comm,
        size=space.dof_dset.layout_vec.getLocalSize(),
        groups=tuple(
            CellGroup(dofs, functools.partial(_matrices, cells, integrals, places), cells.name)
            for dofs, places in fields
        ),
        lgmap=space.dof_dset.lgmap.getIndices(),
        constrained=np.concatenate([np.zeros(0, int), *(_constrained(space, offsets, bc) for bc in bcs)]),
        prepare=prepare,
        origin="a Firedrake form",
        facet_terms=" and ".join(facet_terms(form)),
        inputs=(given, *bcs),
        factors=functools.partial(factors_of, form, form_compiler_parameters, evaluate),
        fields=np.repeat(np.arange(len(space)).clip(max=255).astype(np.uint8), np.diff(offsets)),
    )
