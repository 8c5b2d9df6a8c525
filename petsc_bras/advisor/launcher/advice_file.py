"""The advice in an options file: ordinary option lines, and a comment with the assumptions under which they hold."""

import re
from pathlib import Path
from typing import NamedTuple

from . import options_file
from .options_file import Entry

FORMAT_VERSION = 1


class Method(NamedTuple):
    """How one of our PC types is made to solve a system."""

    ksp_type: str
    #: The prefix of the inner KSP that iterates. It is empty if the outer one does.
    inner_prefix: str

    @property
    def tolerance_option(self) -> str:
        """The name of the option that holds the tolerance."""
        return self.inner_prefix + "ksp_rtol"


#: The methods that `advise` tries, in that order, by their PC types.
METHODS = {
    "bras": Method("bras", ""),
    "bras_hybridization": Method("preonly", "trace_"),
    "bras_condensation": Method("preonly", "condensed_"),
}
#: How the names of a substitute's options start.
SOLVER_OPTIONS = ("ksp_", "pc_", "bras_", "trace_", "condensed_")

_ASSUMPTIONS = re.compile(r"\s*#\s*petsc-bras\s+assumptions\b\s*([^\s:]*)\s*:?(.*)", re.IGNORECASE)
#: The first line of a file that release cade211 wrote. Such a file records no assumptions.
_OLD_HEADER = re.compile(r"\s*#\s*For\s+`petsc-bras\s+run\s+--options`", re.IGNORECASE)
#: The options under an advised prefix that belong to the advice. Others, such as `snes_rtol`, are ordinary ones.
_ADVISED_NAMES = (*SOLVER_OPTIONS, "mat_type")


class Assumptions(NamedTuple):
    """The range of the program's own settings that `advise` has seen for one solver."""

    #: The digest of the solver's identity, which covers its form.
    form: str
    #: Each is a KSP type and a PC type, as in "cg/jacobi".
    solvers: frozenset[str]
    #: The smallest values of a Krylov method.
    rtol: float
    max_it: int
    min_size: int
    max_size: int
    #: Whether a solve has had a preconditioning matrix other than its operator.
    has_pmat: bool

    def joined(self, other: "Assumptions") -> "Assumptions":
        """Return the narrowest range that holds both."""
        return Assumptions(
            form=self.form,
            solvers=self.solvers | other.solvers,
            rtol=min(self.rtol, other.rtol),
            max_it=min(self.max_it, other.max_it),
            min_size=min(self.min_size, other.min_size),
            max_size=max(self.max_size, other.max_size),
            has_pmat=self.has_pmat or other.has_pmat,
        )

    def comment(self, prefix: str) -> str:
        """Return the line that records these for the options under a prefix."""
        fields = {
            "prefix": prefix,
            "form": self.form,
            "solvers": ",".join(sorted(self.solvers)),
            "rtol": repr(self.rtol),
            "max_it": self.max_it,
            "size": f"{self.min_size}..{self.max_size}",
            "pmat": "any" if self.has_pmat else "operator",
        }
        words = " ".join(f"{name}={value}" for name, value in fields.items())
        return f"# petsc-bras assumptions {FORMAT_VERSION}: {words}"


class Advice(NamedTuple):
    """The options that `advise` wrote for one solver."""

    #: The solver's prefix or label, in lower case.
    prefix: str
    #: The values by their names, which are in lower case and without the prefix.
    options: dict[str, str | None]
    #: None in a file of release cade211.
    assumptions: Assumptions | None


class Contents(NamedTuple):
    """An options file, divided into advice and ordinary options."""

    entries: list[Entry]
    #: The entries that are not part of any advice.
    ordinary: list[Entry]
    advice: dict[str, Advice]


def _parse_fields(text: str) -> tuple[str, Assumptions]:
    """Return the prefix and the assumptions in a comment. Raises KeyError or ValueError."""
    fields = dict(word.split("=", 1) for word in text.partition("#")[0].lower().split())
    min_size, max_size = fields["size"].split("..")
    assumptions = Assumptions(
        form=fields["form"],
        solvers=frozenset(fields["solvers"].split(",")),
        rtol=float(fields["rtol"]),
        max_it=int(fields["max_it"]),
        min_size=int(min_size),
        max_size=int(max_size),
        has_pmat={"any": True, "operator": False}[fields["pmat"]],
    )
    return fields["prefix"], assumptions


def _recorded_assumptions(lines: list[str]) -> dict[str, Assumptions]:
    """Return the assumptions in a file's comments, by their prefixes."""
    recorded = {}
    for number, line in enumerate(lines, 1):
        match = _ASSUMPTIONS.match(line)
        if match is None:
            continue
        if match[1] != str(FORMAT_VERSION):
            raise ValueError(f"line {number} has format version {match[1]!a}, and this release reads {FORMAT_VERSION}")
        try:
            prefix, assumptions = _parse_fields(match[2])
        except (KeyError, ValueError):
            raise ValueError(f"the assumptions on line {number} are damaged, so advise again") from None
        recorded[prefix] = assumptions
    return recorded


def parse(lines: list[str]) -> Contents:
    """Return the contents of an options file. Raises ValueError.

    Options are advice only while their `pc_type` is one of ours. If that line is changed or deleted, they are ordinary.
    """
    entries = options_file.parse(lines)
    recorded = _recorded_assumptions(lines)
    is_old = any(_OLD_HEADER.match(line) for line in lines)
    values = {entry.name.lower(): entry.value for entry in entries}

    advice = {}
    for name, value in values.items():
        prefix = name.removesuffix("pc_type")
        if prefix == name or value not in METHODS:
            continue
        is_old_advice = is_old and values.get(prefix + "ksp_type") == METHODS[value].ksp_type
        if prefix in recorded or is_old_advice:
            advice[prefix] = Advice(prefix, {}, recorded.get(prefix))

    ordinary = []
    for entry in entries:
        name = entry.name.lower()
        owners = [prefix for prefix in advice if name.startswith(tuple(prefix + start for start in _ADVISED_NAMES))]
        if owners:
            prefix = max(owners, key=len)
            advice[prefix].options[name.removeprefix(prefix)] = entry.value
        else:
            ordinary.append(entry)
    return Contents(entries, ordinary, advice)


def read(path: Path) -> Contents:
    """Return the contents of an options file. Raises OSError or ValueError."""
    return parse(options_file.read_lines(path))
