"""PETSc's own solvers inside ours: their prefixes, their options and their failures."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..native import plugin

Options = dict[str, Any]
ONE_SWEEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}


def gamg(*, aggressive: bool) -> Options:
    """A symmetric V-cycle with one sweep of SSOR a level."""
    coarsening = {"pc_gamg_threshold": 0.02, "pc_gamg_aggressive_coarsening": int(aggressive)}
    return {"pc_type": "gamg", **coarsening, **ONE_SWEEP, "mg_levels_pc_type": "sor"}


def options_under(prefix: str) -> dict[str, str]:
    """Those that are now in the database, without the prefix."""
    given = PETSc.Options().getAll().items()
    return {name[len(prefix) :]: value for name, value in given if name.lower().startswith(prefix.lower())}


@contextmanager
def supplied(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put those of the options that the database lacks into it, for the time being."""
    database, present = PETSc.Options(prefix), {name.lower() for name in options and options_under(prefix)}
    added = [name for name in options if name.lower() not in present]
    for name in added:
        database.setValue(name, options[name])
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)


@contextmanager
def imposed(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put all the options into the database for the time being, over any that it has."""
    database, names = PETSc.Options(), [prefix + name for name in options]
    before = {name: database.getString(name, "") for name in names if database.hasName(name)}
    for name, value in zip(names, options.values(), strict=True):
        database.delValue(name)  # so that it counts as unused
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in names:
            database.setValue(name, before[name] or None) if name in before else database.delValue(name)


def create_inner(owner: PETSc.PC, prefix: str, default_type: str) -> PETSc.PC:
    """A PC that inherits its owner's prefix and indentation.

    The caller sets it from the options, after any defaults.
    """
    inner = PETSc.PC().create(owner.comm)
    inner.incrementTabLevel(1, owner)
    inner.setOptionsPrefix((owner.getOptionsPrefix() or "") + prefix)
    inner.setType(default_type)
    return inner


def set_up_inner(owner: PETSc.PC, inner: PETSc.PC) -> None:
    """Set it up in full, and make its failure on any rank the owner's on all."""
    plugin.inherit_errors(owner, inner)
    inner.setUp()
    inner.setUpOnBlocks()
    reasons = owner.comm.tompi4py().allgather(inner.getFailedReason())
    owner.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR if any(reasons) else PETSc.PC.FailedReason.NOERROR)


def destroy(*objects: Any) -> None:
    """Destroy those that exist, in order, so that all ranks do so together."""
    for item in objects:
        if item is not None:
            item.destroy()
