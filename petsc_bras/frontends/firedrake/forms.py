"""Element matrices from Firedrake forms."""

import functools
import operator
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse.csgraph

from ...elements import CellGroup, Elements
from ...errors import BrasError
from ...native.kernels import Array
from ...native.plugin import SCALAR
from .cells import Cells

if TYPE_CHECKING:
    from .kernels import Integral

_CELL_LOCAL = {"cell", "exterior_facet", "exterior_facet_vert", "exterior_facet_top", "exterior_facet_bottom"}


def _space_of(form: Any, bcs: tuple[Any, ...]) -> Any:
    """The form's function space, once it is clear that the operator is a sum of square element matrices."""
    import firedrake
    import ufl

    if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, ufl.Form) and form.empty()):
        raise BrasError(
            "The form is zero, so it is not positive definite. Under fieldsplit, BRAS belongs on the mass block."
        )
    if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
        raise BrasError(f"BRAS needs a bilinear UFL form, and this {type(form).__name__} is none. Give one as Jp.")
    space, trial_space = (argument.function_space() for argument in form.arguments())
    if space != trial_space:
        raise BrasError("BRAS needs the same test and trial space. Give a mass form on one space as Jp.")
    if any(field.ufl_element().family() == "Real" for field in space):
        raise BrasError("BRAS cannot invert a Real block, which belongs to no cell. Split it off with fieldsplit.")
    if kinds := {integral.integral_type() for integral in form.integrals()} - _CELL_LOCAL:
        raise BrasError(
            f"The form has interior-facet terms ({', '.join(sorted(kinds))}), which couple cells and so have no "
            "element matrix. Give the form without them as Jp."
        )
    meshes = {field.mesh().topology for field in space} | {
        integral.ufl_domain().topology for integral in form.integrals()
    }
    if len(meshes) > 1:
        raise BrasError(
            "The form's fields and integrals are on several meshes. Use fieldsplit, with one mesh to a split."
        )
    if not all(isinstance(bc, firedrake.DirichletBC) for bc in bcs):
        raise BrasError("BRAS takes DirichletBC conditions only, as an EquationBC makes the operator nonsymmetric.")
    return space


def _constrained(space: Any, offsets: Array, bc: Any) -> Array:
    field = bc.function_space_index() if len(space) > 1 else 0
    width, component, on = space[field].block_size, bc.function_space().component, bc.function_space()
    if (on if component is None else on.parent).dof_dset.set is not space[field].dof_dset.set:
        raise BrasError("A boundary condition is on another space than the form. Make it on the form's own space.")
    return offsets[field] + (bc.nodes[:, None] * width + (np.arange(width) if component is None else component)).ravel()


def _matrices(cells: Cells, integrals: list["Integral"], places: dict[int, slice], wanted: Array) -> Array:
    columns, first, total, picks = cells.locate(wanted)
    if len(places) == 1 and integrals:
        blocks = functools.reduce(operator.iadd, (integral.evaluate(columns, first, total) for integral in integrals))
    else:
        n = max(place.stop for place in places.values())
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
    space = _space_of(form, bcs)
    offsets = np.cumsum([0, *(field.dof_dset.total_size * field.block_size for field in space)], dtype=np.int32)
    integrals = compile_integrals(form, form_compiler_parameters)
    return Elements(
        comm=space.comm,
        size=space.dof_dset.layout_vec.getLocalSize(),
        groups=tuple(_groups(space, offsets, integrals)),
        lgmap=space.dof_dset.lgmap.getIndices(),
        constrained=np.concatenate([np.zeros(0, int), *(_constrained(space, offsets, bc) for bc in bcs)]),
        prepare=lambda: hash(tuple(integral.prepare() for integral in integrals)),
        origin="a Firedrake form",
        inputs=(form, *bcs),
    )
