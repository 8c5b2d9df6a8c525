"""Hand a substitute on from one KSP to the next, where a program makes a new solver for the same form in each step.

The substitute then keeps its set-up, its factor and its earlier solutions. One is kept for each line of the program,
and only once that line has made a second KSP. All functions are collective.
"""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from ..core.elements import Elements
from .deferred_assembly import Assembly
from .identity import ExactForm, Identity
from .records import SolverRecord, replace_elements, source_in_use

#: What `SolverRecord.substitutes` holds for a substitute that now serves another KSP.
HANDED_ON = object()


class _Kept(NamedTuple):
    """A substitute that outlives the program's KSP."""

    substitute: PETSc.KSP
    owner: "weakref.ref[SolverRecord]"
    form: ExactForm
    #: Returns its element matrices, which must stay the same object for it to keep its set-up. None if matrix-free.
    elements: Callable[[], Elements] | None


#: Both are by a solver's identity and a method.
_kept: dict[tuple[Identity, str], _Kept] = {}
_first_owners: dict[tuple[Identity, str], "weakref.ref[SolverRecord]"] = {}


def _is_on_all_ranks(ksp: PETSc.KSP) -> bool:
    """Return whether all ranks have a KSP. Otherwise they could disagree about which substitute is kept."""
    return ksp.comm.size == PETSc.COMM_WORLD.size


def _form_of(operator: PETSc.Mat, assembly: Assembly | None) -> ExactForm | None:
    """Return the form of a solve, if it is known."""
    if assembly is not None:
        return assembly.exact_form()
    source = source_in_use(operator)
    if source is None:
        return None
    return source.exact_form()


def keep(ksp: PETSc.KSP, record: SolverRecord, assembly: Assembly | None, method: str, substitute: PETSc.KSP) -> None:
    """Keep a KSP's new substitute, which is not set up yet, for the next KSP from the same line."""
    key = (record.identity, method)
    if not _is_on_all_ranks(ksp) or _first_owners.setdefault(key, weakref.ref(record))() is record:
        return
    operator = ksp.getOperators()[0]
    form = _form_of(operator, assembly)
    if form is None:
        return

    elements = None
    source = source_in_use(operator)
    if assembly is None and source is not None:
        elements = functools.cache(source.elements)
        replace_elements(operator, elements)
    _kept[key] = _Kept(substitute, weakref.ref(record), form, elements)


def take_over(ksp: PETSc.KSP, record: SolverRecord, assembly: Assembly | None, method: str) -> PETSc.KSP | None:
    """Return the kept substitute if it was built for this very form. Its last owner can then no longer use it."""
    key = (record.identity, method)
    if not _is_on_all_ranks(ksp) or key not in _kept:
        return None
    kept = _kept[key]
    operator = ksp.getOperators()[0]
    is_same = (kept.elements is None) == (assembly is not None) and kept.form == _form_of(operator, assembly)
    if not ksp.comm.tompi4py().allreduce(is_same, op=MPI.LAND):
        return None

    last_owner = kept.owner()
    if last_owner is not None:
        last_owner.substitutes[method] = HANDED_ON
    if kept.elements is not None:
        replace_elements(operator, kept.elements)
    _kept[key] = kept._replace(owner=weakref.ref(record))
    return kept.substitute


def forget(ksp: PETSc.KSP, record: SolverRecord, method: str) -> None:
    """Stop keeping a substitute for the line that made a KSP. If its owner is still alive, that goes on using it."""
    key = (record.identity, method)
    if _is_on_all_ranks(ksp) and key in _kept:
        _kept.pop(key).substitute.destroy()
