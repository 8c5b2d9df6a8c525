"""Element matrices from Firedrake forms."""

import functools
import operator
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse.csgraph

from ...elements import CHUNK_BYTES, CellGroup, Elements
from ...errors import BrasError
from ...native.kernels import Array
from ...native.plugin import SCALAR
from .cells import Cells
from .judging import expanded, space_of, with_operators_evaluated

if TYPE_CHECKING:
    from .kernels import Integral


def _constrained(space: Any, offsets: Array, bc: Any) -> Array:
    field = bc.function_space_index() if len(space) > 1 else 0
    width, component, on = space[field].block_size, bc.function_space().component, bc.function_space()
    if (on if component is None else on.parent).dof_dset.set is not space[field].dof_dset.set:
        raise BrasError("A boundary condition is on another space than the form. Make it on the form's own space.")
    return offsets[field] + (bc.nodes[:, None] * width + (np.arange(width) if component is None else component)).ravel()


def _matrices(cells: Cells, integrals: list["Integral"], places: dict[int, slice], wanted: Array) -> Array:
    n = max(place.stop for place in places.values())
    if len(runs := cells.runs(wanted, CHUNK_BYTES // (n * n * SCALAR.itemsize))) > 1:
        return np.concatenate([_matrices(cells, integrals, places, run) for run in runs])
    columns, first, total, picks = cells.locate(wanted)
    if len(places) == 1 and integrals:
        blocks = functools.reduce(operator.iadd, (integral.evaluate(columns, first, total) for integral in integrals))
    else:
        blocks = np.zeros((total, n, n), SCALAR)
        for integral in integrals:
            row, column = integral.fields
            blocks[:, places[row], places[column]] += integral.evaluate(columns, first, total)
    return blocks if picks is None else blocks[picks]


def _groups(space: Any, offsets: Array, integrals: list["Integral"]) -> Iterable[CellGroup]:
    """One group for each set of fields that the form couples."""
    cells = Cells(space[0].mesh())
    coupled = np.zeros((len(space), len(space)))
    for integral in integrals:
        coupled[integral.fields] = 1
    count, labels = scipy.sparse.csgraph.connected_components(coupled, directed=False)
    for label in range(count):
        fields = np.flatnonzero(labels == label).tolist()
        dofs = [cells.dofs(space[f]) + offsets[f] if f else cells.dofs(space[f]) for f in fields]
        ends = np.cumsum([0, *(part.shape[1] for part in dofs)])
        places = {f: slice(ends[k], ends[k + 1]) for k, f in enumerate(fields)}
        matrices = functools.partial(_matrices, cells, [i for i in integrals if i.fields[0] in places], places)
        yield CellGroup(
            np.ascontiguousarray(np.hstack(dofs) if len(dofs) > 1 else dofs[0], np.int32), matrices, cells.name
        )


def elements_from_form(form: Any, bcs: Any = (), *, form_compiler_parameters: dict[str, Any] | None = None) -> Elements:
    """The record of a bilinear Firedrake form under a DirichletBC or a list of them. Collective.

    It holds no numbers: they are computed from the present coefficients and coordinates whenever they are needed.
    """
    import firedrake

    from .kernels import compile_integrals

    bcs = (bcs,) if isinstance(bcs, firedrake.bcs.BCBase) else tuple(bcs or ())
    given, space = form, space_of(form := expanded(form, form_compiler_parameters), bcs)
    form, evaluate = with_operators_evaluated(form)
    offsets = np.cumsum([0, *(field.dof_dset.total_size * field.block_size for field in space)], dtype=np.int32)
    integrals = compile_integrals(form, form_compiler_parameters)

    def prepare() -> int:
        evaluate()
        return hash(tuple(integral.prepare() for integral in integrals))

    return Elements(
        comm=space.comm,
        size=space.dof_dset.layout_vec.getLocalSize(),
        groups=tuple(_groups(space, offsets, integrals)),
        lgmap=space.dof_dset.lgmap.getIndices(),
        constrained=np.concatenate([np.zeros(0, int), *(_constrained(space, offsets, bc) for bc in bcs)]),
        prepare=prepare,
        origin="a Firedrake form",
        inputs=(given, *bcs),
    )
