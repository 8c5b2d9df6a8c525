"""`petsc-bras run`: make an options file win over a program's own settings."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack

from petsc4py import PETSc

from ..core.inner import imposed
from ..native.watch import Event
from .listening import Listener, printable
from .origins import Identity, origin_of

#: PETSc reads the options that start so only as it ends.
_READ_LAST = ("citations", "options_", "memory_view", "log_view", "get_total_flops", "objects_dump", "malloc_")


def _settings(ksp: PETSc.KSP) -> object:
    return ksp.getType(), ksp.getPC().getType(), ksp.getTolerances()


class Imposer(Listener):
    """The file's (name, value, line) are in PETSc's database too, from its start.

    A solver reads its own again just before its first set-up, and whenever the program has changed its mind.
    """

    def __init__(self, entries: Sequence[tuple[str, str | None, int]], file: str) -> None:
        super().__init__()
        self._entries, self._file, self._used = entries, file, set[str]()
        self._values = {name.lower(): value for name, value, _ in entries}
        self._imposed = ExitStack()

    def _names(self, identity: Identity) -> list[tuple[str, str]]:
        """Those of the file's options for a solver, without their prefix and with it. The label's come last."""
        prefixes = [prefix.lower() for prefix in (identity.prefix, identity.label) if prefix is not None]
        return [
            (name.removeprefix(prefix), name) for prefix in prefixes for name in self._values if name.startswith(prefix)
        ]

    def take(self, identity: Identity, starts: tuple[str, ...]) -> dict[str, str | None]:
        names = [(short, name) for short, name in self._names(identity) if short.startswith(starts)]
        self._used.update(name for _, name in names)
        return {short: self._values[name] for short, name in names}

    def _note_used(self, prefix: str, names: list[tuple[str, str]]) -> None:
        self._used.update(name for short, name in names if PETSc.Options().used(prefix + short))

    def hear(self, event: int, ksp: PETSc.KSP) -> None:
        self._imposed.close()
        origin = origin_of(ksp)
        if event in (Event.AFTER_SET_UP, Event.AFTER_SOLVE):
            origin.solves += event == Event.AFTER_SOLVE
            return
        changed = origin.settings != _settings(ksp)
        # Inner solvers may read theirs as late as the first solve.
        if (changed or not origin.solves) and (names := self._names(origin.identity)):
            self._note_used(prefix := ksp.getOptionsPrefix() or "", names)
            self._imposed.enter_context(imposed(prefix, {short: self._values[name] for short, name in names}))
            self._imposed.callback(self._note_used, prefix, names)
            if changed:
                ksp.setFromOptions()
        origin.settings = _settings(ksp)

    def finish(self, error: BaseException | None) -> BaseException | None:
        if not PETSc.Sys.isFinalized():
            self._imposed.close()
            database, names = PETSc.Options(), [name for name in self._values if not name.startswith(_READ_LAST)]
            self._note_used("", [(name, name) for name in names])
            for name in names:  # or PETSc would report them again, and those under a label wrongly
                database.delValue(name)
        return super().finish(error)

    def report(self, error: BaseException | None) -> BaseException | None:
        for name, value, line in self._entries if error is None or isinstance(error, SystemExit) else ():
            if name.lower() not in self._used and not name.lower().startswith(_READ_LAST):
                option = f"-{name} {value or ''}".strip()
                print(
                    printable(f"petsc-bras run: {self._file}, line {line}, matched no solver: {option}"),
                    file=sys.stderr,
                )
        sys.stderr.flush()
        return error
