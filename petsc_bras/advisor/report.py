"""The verdict on each solver, as a table and as an options file."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..core.inner import Options
from ..native.kernels import Array
from .identity import Identity
from .listener import printable
from .substitute import options_for
from .survey import Survey

#: A change is advised only if it is this much faster,
LEAST_GAIN = 1.1
#: and saves this part of the whole run.
LEAST_SAVING = 0.002
#: The prefixes that can stand in an options file.
_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_.+-]{0,120}")
_HEADER = ("prefix", "made at", "space", "DOFs", "solves", "share", "our choice", "gain")


class Row(NamedTuple):
    """The verdict on one solver."""

    survey: Survey
    #: The seconds with the program's solver.
    own: float
    choice: str
    gain: str = ""
    #: The advice, if there is any, and the seconds that it saves.
    options: Options | None = None
    saving: float = 0.0


def row_of(survey: Survey, further: Array, whole: float, *, matrix_free: bool) -> Row:
    """Return the verdict on a solver that is expected to take `further` seconds more, in a run that takes `whole`."""
    own = float((survey.seconds + further).sum())
    if survey.obstacle is not None:
        return Row(survey, own, f"none: {survey.obstacle}")

    candidates = [comparison for comparison in survey.comparisons if comparison.objection is None]
    if not candidates:
        objections = "; ".join(f"{comparison.method}: {comparison.objection}" for comparison in survey.comparisons)
        return Row(survey, own, f"none: {objections}")
    if own == 0:
        return Row(survey, own, "none: not timed, as forms were compiled")

    best = min(candidates, key=lambda comparison: comparison.predicted_seconds(further, matrix_free=matrix_free))
    ours = best.predicted_seconds(further, matrix_free=matrix_free)
    gain = f"{float(f'{own / ours:.2g}'):,.10g}x"
    if own < LEAST_GAIN * ours:
        return Row(survey, own, f"none: {best.method} is not faster", gain)
    if own - ours < LEAST_SAVING * whole:
        return Row(survey, own, f"none: {best.method} saves too little", gain)

    choice = best.method
    options = options_for(best.method, min(survey.required.tolerance, best.tolerance))
    if matrix_free and best.is_matrix_free:
        choice += ", matfree"
        options["mat_type"] = "matfree"
    return Row(survey, own, choice, gain, options, own - ours)


def _withdrawn(row: Row) -> Row:
    """Return a row without its advice."""
    if row.options is None:
        return row
    return Row(row.survey, row.own, f"none: {row.options['pc_type']} saves less than its import takes", row.gain)


def _place(identity: Identity) -> str:
    return printable(f"{identity.site.file}:{identity.site.line}")


def _table(rows: Sequence[Sequence[str]]) -> str:
    """Return plain text that is also a Markdown table. The first row is the header."""
    cells = [[printable(cell).replace("|", "\\|") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])

    lines = []
    for row in cells:
        padded = [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        lines.append("| " + " | ".join(padded) + " |")
    return "\n".join(lines)


class Summary:
    """The verdicts on a program that takes `whole` seconds, to which `petsc-bras run` would add `overhead`."""

    def __init__(
        self, rows: Sequence[Row], whole: float, overhead: float, *, is_extrapolated: bool, has_compiled: bool
    ) -> None:
        self._whole = whole
        self._is_extrapolated = is_extrapolated
        self._has_compiled = has_compiled
        self._rows = sorted(rows, key=lambda row: -row.own)
        self._net_saving = sum(row.saving for row in rows) - overhead
        if self._net_saving <= 0:
            self._rows = [_withdrawn(row) for row in self._rows]

    def _prefix(self, identity: Identity) -> str:
        """Return the solver's own prefix if that is plain and belongs to no other solver, or else its label."""
        own = identity.prefix or ""
        counts = Counter((row.survey.identity.prefix or "").lower() for row in self._rows)
        if _PLAIN.fullmatch(own) and counts[own.lower()] == 1:
            return own
        return identity.label

    def _conclusion(self) -> str:
        if not self._rows:
            return "The program has used no linear solver of PETSc's, so there is no advice."
        if all(row.options is None for row in self._rows):
            return "Nothing of ours suits this program, so there is no advice."
        conclusion = f"Predicted gain of the whole run: {self._whole / (self._whole - self._net_saving):.2f}x"
        if self._is_extrapolated:
            conclusion += ", if it goes on as it was going."
        return conclusion

    def _cells(self, row: Row) -> list[str]:
        identity = row.survey.identity
        return [
            identity.prefix or identity.label,
            _place(identity),
            identity.kind.name,
            f"{row.survey.assumptions.max_size:,}",
            f"{row.survey.solves:,}",
            f"{row.own / self._whole:.1%}",
            row.choice,
            row.gain,
        ]

    def text(self) -> str:
        """Return the table and the conclusion."""
        paragraphs = []
        if self._rows:
            paragraphs.append(_table([_HEADER, *map(self._cells, self._rows)]))
        if self._has_compiled:
            paragraphs.append(
                "Forms were compiled during this run, which blurs its times. Advise again for better figures."
            )
        paragraphs.append(self._conclusion())
        return "\n" + "\n\n".join(paragraphs)

    def options(self) -> str:
        """Return the text of the options file."""
        lines = [f"# Advice for `petsc-bras run --options`. {self._conclusion()}"]
        written = set()
        for row in self._rows:
            identity = row.survey.identity
            prefix = self._prefix(identity)
            # A solver that runs on communicators of several sizes has several rows. The dearest is advised.
            if row.options is None or prefix in written:
                continue
            written.add(prefix)
            lines.append("")
            lines.append(f"# {_place(identity)}, {printable(identity.kind.name)}: {row.gain}")
            lines.append(row.survey.assumptions.comment(prefix))
            lines += [f"-{prefix}{name} {value}" for name, value in row.options.items()]
        return "\n".join(lines) + "\n"
