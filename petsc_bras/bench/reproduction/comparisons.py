"""Our values beside the paper's. Seconds depend on the machine, so only their ratios are compared."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .. import paper
from ..repeats import Ratio, samples_of
from ..results import Record
from ..tables import shown

#: A value that differs from the paper's by more than this fraction is flagged.
TOLERANCE = 0.1
#: The columns that identify a case, and how its name shows each.
_KEYS = {"family": "{}", "dim": "{}D", "degree": "p={}", "stretch": "r={}"}
#: The paper's text gives these ranges for t_diag / t_bras on its largest cases; its figures have no table.
_POISSON_SPEED_UP = (1.3, 2.0)
_BIHARMONIC_SPEED_UP = (2.0, 3.0)


class Comparison(NamedTuple):
    """One of our values, and the paper's. That is a range from `low` to `high`, mostly of no width."""

    experiment: str
    case: str
    quantity: str
    ours: float
    low: float
    high: float
    #: For a ratio of timings, the least and the greatest of its repeats.
    least: float | None = None
    greatest: float | None = None

    @property
    def deviation(self) -> float:
        """The relative distance from the nearest value in the paper's range."""
        nearest = min(max(self.ours, self.low), self.high)
        return self.ours / nearest - 1

    @property
    def flagged(self) -> bool:
        """Whether the deviation is over the tolerance by more than rounding."""
        return abs(self.deviation) > TOLERANCE + 1e-12

    @property
    def is_timing(self) -> bool:
        """Whether the value is a ratio of timings."""
        return "speed_up" in self.quantity

    def __str__(self) -> str:
        text = shown(self.ours)
        if self.least != self.greatest:
            text += f" [{self.least:.2g} to {self.greatest:.2g}]"
        if self.low == self.high:
            text += f" ({self.low:g})"
        else:
            text += f" ({self.low:.4g} to {self.high:.4g})"
        if self.flagged:
            return f"**{text} !**"
        return text


def _is_seconds(column: str) -> bool:
    """Return whether a column of the mass tables, such as cg_s_bras, holds a time."""
    return "_s_" in column


def flat(record: Record) -> Record:
    """Return a record as one row of numbers, with the speed-ups of BRAS over the diagonal."""
    row = {key: record["problem"][key] for key in _KEYS if key in record["problem"]}
    row["dofs"] = record["dofs"]
    samples = {}

    for run in record.get("runs", ()):
        name = run["solver"].replace("diagonal", "diag")
        row[f"its_{name}"] = run["iterations"]
        row[f"s_{name}"] = run["solve_seconds"]
        if "v_cycles" in run["extra"]:
            row[f"cycles_{name}"] = round(run["extra"]["v_cycles"])
        samples[f"s_{name}"] = samples_of(run, "iteration")

    for column, value in record.get("values", {}).items():
        row[column] = value
        if _is_seconds(column):
            samples[column] = record.get("samples", {}).get(column, [value])

    methods = [column.removesuffix("s_diag") for column in samples if column.endswith("s_diag")]
    for method in methods:
        ratio = Ratio.of(samples[f"{method}s_diag"], samples[f"{method}s_bras"])
        row[f"{method}speed_up"] = ratio.median
        row[f"{method}speed_up_least"] = ratio.least
        row[f"{method}speed_up_greatest"] = ratio.greatest
    return row


def _case(row: Record) -> str:
    return " ".join(text.format(row[key]) for key, text in _KEYS.items() if key in row)


def _speed_up(experiment: str, row: Record, column: str, low: float, high: float) -> Comparison:
    spread = (row[f"{column}_least"], row[f"{column}_greatest"])
    return Comparison(experiment, _case(row), column, row[column], low, high, *spread)


def _against_table(experiment: str, table: str, rows: Sequence[Record]) -> Iterator[Comparison]:
    published = {_case(row): row for row in paper.table(table)}
    for row in rows:
        theirs = published[_case(row)]
        for column, value in theirs.items():
            if column not in _KEYS and not _is_seconds(column):
                yield Comparison(experiment, _case(row), column, row[column], value, value)
        if experiment == "mass":
            for method in ("fixed_point", "cg"):
                value = round(theirs[f"{method}_s_diag"] / theirs[f"{method}_s_bras"], 2)
                yield _speed_up(experiment, row, f"{method}_speed_up", value, value)


def _against_bound(rows: Sequence[Record]) -> Iterator[Comparison]:
    """Yield each stretch's metric contrast, which is r^4, and its condition number, which that bounds."""
    unstretched = {row["degree"]: row["kappa_bras"] for row in rows if row["stretch"] == 1}
    for row in rows:
        contrast = row["stretch"] ** 4
        yield Comparison("stretch", _case(row), "contrast", row["contrast"], contrast, contrast)
        if row["degree"] in unstretched:
            bound = contrast * unstretched[row["degree"]]
            yield Comparison("stretch", _case(row), "kappa_bras", row["kappa_bras"], 1, bound)


def _largest(rows: Sequence[Record]) -> list[Record]:
    """Return each case at its largest size."""
    by_case = {_case(row): row for row in sorted(rows, key=lambda row: row["dofs"])}
    return [by_case[case] for case in sorted(by_case)]


def comparisons(tables: dict[str, list[Record]]) -> Iterator[Comparison]:
    """Yield every value that the paper also gives. `tables` holds the `flat` rows of each experiment."""
    yield from _against_table("mass", "mass_tables", tables["mass"])
    yield from _against_bound(tables["stretch"])
    yield from _against_table("schur", "schur_table", tables["schur"])
    for row in _largest(tables["mixed-poisson"]):
        if row["degree"] == 2:
            yield _speed_up("mixed-poisson", row, "speed_up", *_POISSON_SPEED_UP)
    for row in _largest(tables["biharmonic"]):
        yield _speed_up("biharmonic", row, "speed_up", *_BIHARMONIC_SPEED_UP)
