"""PETSc's own solvers inside ours: their prefixes, their options and their failures."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..native import plugin

Options = dict[str, Any]
ONE_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}


def gamg(*, aggressive: bool) -> Options:
    """Return the options of a symmetric GAMG V-cycle, with one sweep of SSOR on each level."""
    coarsening = {"pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": int(aggressive)}
    return {"pc_type": "gamg", **coarsening, **ONE_SWEEP, "mg_levels_pc_type": "sor"}


def options_under(prefix: str) -> dict[str, str]:
    """Return the options in the database that start with a prefix, without that prefix."""
    given = PETSc.Options().getAll().items()
    return {name[len(prefix) :]: value for name, value in given if name.lower().startswith(prefix.lower())}


def _without_dashes(options: Mapping[str, Any]) -> Options:
    """Return the options with bare names. petsc4py takes a name with or without its leading dash."""
    return {name.removeprefix("-"): value for name, value in options.items()}


@contextmanager
def supplied(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Add default options to the database for the duration of a block. Options that it already has win."""
    added = {}
    if options:
        present = {name.lower() for name in options_under(prefix)}
        added = {name: value for name, value in _without_dashes(options).items() if name.lower() not in present}

    database = PETSc.Options(prefix)
    for name, value in added.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@contextmanager
def imposed(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Set options in the database for the duration of a block. They win over those that it already has."""
    database = PETSc.Options()
    values = {prefix + name: value for name, value in _without_dashes(options).items()}
    before = {name: database.getString(name, "") for name in values if database.hasName(name)}

    for name, value in values.items():
        database.delValue(name)  # so that it counts as unused
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in values:
            if name in before:
                database.setValue(name, before[name] or None)
            else:
                database.delValue(name)


def create_inner(owner: PETSc.PC, prefix: str, default_type: str) -> PETSc.PC:
    """Create a PC that inherits its owner's prefix and indentation. The caller sets it from the options."""
    inner = PETSc.PC().create(owner.comm)
    inner.incrementTabLevel(1, owner)
    inner.setOptionsPrefix((owner.getOptionsPrefix() or "") + prefix)
    inner.setType(default_type)
    return inner


def set_up_inner(owner: PETSc.PC, inner: PETSc.PC) -> None:
    """Set up an inner PC and its blocks. If that fails on any rank, mark the owner as failed on all."""
    plugin.inherit_errors(owner, inner)
    inner.setUp()
    inner.setUpOnBlocks()

    reasons = owner.comm.tompi4py().allgather(inner.getFailedReason())
    if any(reasons):
        owner.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
    else:
        owner.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def destroy(*objects: Any) -> None:
    """Destroy the objects that are not None, in order, so that all ranks do so together."""
    for item in objects:
        if item is not None:
            item.destroy()
