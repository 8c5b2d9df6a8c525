"""The verdict on each solver, as a table and as an options file."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..bench.tables import figures, markdown
from ..core.inner import Options
from ..native.kernels import Array
from .contests import Contest
from .listening import printable
from .origins import Identity

#: A change is advised only if it is this much faster, and saves this part of the whole run.
LEAST_GAIN, LEAST_SAVING = 1.1, 0.002
#: The prefixes that can stand in an options file.
_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_.+-]{0,120}")
_HEADER = "prefix", "made at", "space", "DOFs", "solves", "share", "our choice", "gain"


class Row(NamedTuple):
    identity: Identity
    size: int
    solves: int
    #: The seconds with the program's solver and with the advice, which is empty if that is to stay.
    own: float
    ours: float
    options: Options
    choice: str
    gain: str


def row_of(
    identity: Identity, size: int, solves: int, seconds: Array, more: Array, contests: Sequence[Contest], whole: float
) -> Row:
    """The program has spent `seconds` on the solver, and is expected to spend `more`, in a run that takes `whole`."""
    own = float((seconds + more).sum())
    best = min((c for c in contests if not c.objection), key=lambda contest: contest.seconds(more), default=None)
    if best is None or not own:
        reasons = (
            "not timed, as forms were compiled" if best else "; ".join(dict.fromkeys(c.objection for c in contests))
        )
        return Row(identity, size, solves, own, own, {}, f"none: {reasons}", "")
    ours = best.seconds(more)
    gain = f"{figures(own / ours, 2)}x"
    if own < LEAST_GAIN * ours or own - ours < LEAST_SAVING * whole:
        reason = "is not faster" if own < LEAST_GAIN * ours else "saves too little"
        return Row(identity, size, solves, own, own, {}, f"none: {best.method} {reason}", gain)
    choice = best.method + ", matfree" * ("mat_type" in best.options)
    return Row(identity, size, solves, own, ours, best.options, choice, gain)


def _place(identity: Identity) -> str:
    return printable(f"{identity.site.file}:{identity.site.line}")


@dataclass(frozen=True)
class Summary:
    """The program takes `whole` seconds, and `petsc-bras run` would add its `overhead`."""

    rows: Sequence[Row]
    whole: float
    overhead: float
    is_long: bool
    has_compiled: bool

    @property
    def _sorted(self) -> list[Row]:
        return sorted(self.rows, key=lambda row: -row.own)

    def _prefix(self, identity: Identity) -> str:
        """The solver's own, if that is plain and reaches no other."""
        own, counts = identity.prefix or "", Counter((row.identity.prefix or "").lower() for row in self.rows)
        return own if _PLAIN.fullmatch(own) and counts[own.lower()] == 1 else identity.label

    def _conclusion(self) -> str:
        if not self.rows:
            return "The program has used no linear solver of PETSc's, so there is no advice."
        if not any(row.options for row in self.rows):
            return "Nothing of ours suits this program, so there is no advice."
        gain = self.whole / (self.whole + self.overhead - sum(row.own - row.ours for row in self.rows))
        return f"Predicted gain of the whole run: {gain:.2f}x" + ", if it goes on as it was going." * self.is_long

    def text(self) -> str:
        cells = [
            (
                *(printable(row.identity.prefix or row.identity.label), _place(row.identity)),
                *(printable(row.identity.kind.space), f"{row.size:,}", f"{row.solves:,}"),
                *(f"{row.own / self.whole:.1%}", printable(row.choice), row.gain),
            )
            for row in self._sorted
        ]
        note = "Forms were compiled during this run, which blurs its times. Advise again for better figures."
        return "\n\n".join(
            ["", *[markdown(_HEADER, cells)] * bool(cells), *[note] * self.has_compiled, self._conclusion()]
        )[1:]

    def options(self) -> str:
        lines = [f"# For `petsc-bras run --options`. {self._conclusion()}"]
        for row in (row for row in self._sorted if row.options):
            lines += ["", f"# {_place(row.identity)}, {printable(row.identity.kind.space)}: {row.gain}"]
            lines += [f"-{self._prefix(row.identity)}{name} {value}" for name, value in row.options.items()]
        return "\n".join(lines) + "\n"
