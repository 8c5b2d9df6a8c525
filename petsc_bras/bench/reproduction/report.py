"""Our values beside the paper's: CSV files, and one report that flags the differences."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import paper, results
from ..repeats import Ratio, samples_of
from ..results import Record
from ..tables import section, shown, write_csv
from . import figures
from .cases import EXPERIMENTS

TOLERANCE = 0.1
_KEYS = ("family", "dim", "degree", "stretch")
_ENDS = ("", "_least", "_greatest")
#: The paper's text gives these ranges for t_diag / t_bras on its largest cases; its figures have no table.
_POISSON_GAIN, _BIHARMONIC_GAIN = (1.3, 2.0), (2.0, 3.0)


class Comparison(NamedTuple):
    """The paper's value is a range from `low` to `high`, mostly of no width."""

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
        return self.ours / min(max(self.ours, self.low), self.high) - 1

    @property
    def flagged(self) -> bool:
        return abs(self.deviation) > TOLERANCE + 1e-12

    def __str__(self) -> str:
        theirs = f"{self.low:g}" if self.low == self.high else f"{self.low:.4g} to {self.high:.4g}"
        spread = "" if self.least == self.greatest else f" [{self.least:.2g} to {self.greatest:.2g}]"
        text = f"{shown(self.ours)}{spread} ({theirs})"
        return f"**{text} !**" if self.flagged else text


def flat(record: Record) -> Record:
    """A record as one row of numbers."""
    row = {key: record["problem"][key] for key in _KEYS if key in record["problem"]} | {"dofs": record["dofs"]}
    for run in record.get("runs", ()):
        name = "diag" if run["solver"] == "diagonal" else run["solver"]
        row |= {f"its_{name}": run["iterations"], f"s_{name}": run["solve_seconds"]}
        if "v_cycles" in run["extra"]:
            row[f"cycles_{name}"] = round(run["extra"]["v_cycles"])
    row |= record.get("values", {})
    times = {f"s_{run['solver'][:4]}": samples_of(run, "iteration") for run in record.get("runs", ())}
    times |= {key: record.get("samples", {}).get(key, [value]) for key, value in row.items() if "_s_" in key}
    for method in (key.removesuffix("s_diag") for key in times if key.endswith("s_diag")):
        ratio = Ratio.of(times[f"{method}s_diag"], times[f"{method}s_bras"])
        row |= {f"{method}speed_up{end}": value for end, value in zip(_ENDS, ratio, strict=True)}
    return row


def _gain(experiment: str, row: Record, key: str, theirs: tuple[float, float]) -> Comparison:
    median, *spread = (row[key + end] for end in _ENDS)
    return Comparison(experiment, _case(row), key, median, *theirs, *spread)


def _case(row: Record) -> str:
    parts = {"family": "{}", "dim": "{}D", "degree": "p={}", "stretch": "r={}"}
    return " ".join(text.format(row[key]) for key, text in parts.items() if key in row)


def _against_table(experiment: str, table: str, rows: Sequence[Record]) -> Iterator[Comparison]:
    """Seconds depend on the machine, so only their ratios are compared."""
    theirs = {_case(row): row for row in paper.table(table)}
    for row in rows:
        other = theirs[case := _case(row)]
        for key in (key for key in other if key not in _KEYS and "_s_" not in key):
            yield Comparison(experiment, case, key, row[key], other[key], other[key])
        for method in ("fixed_point", "cg") if experiment == "mass" else ():
            value = round(other[f"{method}_s_diag"] / other[f"{method}_s_bras"], 2)
            yield _gain(experiment, row, f"{method}_speed_up", (value, value))


def comparisons(tables: dict[str, list[Record]]) -> Iterator[Comparison]:
    yield from _against_table("mass", "mass_tables", tables["mass"])
    unstretched = {row["degree"]: row["kappa_bras"] for row in tables["stretch"] if row["stretch"] == 1}
    for row in tables["stretch"]:
        yield Comparison("stretch", _case(row), "contrast", row["contrast"], row["stretch"] ** 4, row["stretch"] ** 4)
        if row["degree"] in unstretched:
            bound = row["stretch"] ** 4 * unstretched[row["degree"]]
            yield Comparison("stretch", _case(row), "kappa_bras", row["kappa_bras"], 1, bound)
    yield from _against_table("schur", "schur_table", tables["schur"])
    for name, gain in (("mixed-poisson", _POISSON_GAIN), ("biharmonic", _BIHARMONIC_GAIN)):
        largest = {_case(row): row for row in sorted(tables[name], key=lambda row: row["dofs"])}
        for _, row in sorted(largest.items()):
            if name == "biharmonic" or row["degree"] == 2:
                yield _gain(name, row, "speed_up", gain)


def _beside(compared: Sequence[Comparison], experiment: str) -> list[Record]:
    rows: dict[str, Record] = {}
    for item in compared:
        if item.experiment == experiment:
            rows.setdefault(item.case, {"case": item.case})[item.quantity.replace("_", " ")] = str(item)
    return list(rows.values())


def write(records: Sequence[Record], expected: int, folder: Path) -> str:
    """Write the CSV files, the figures and report.md, and return the report's summary."""
    tables = {name: [flat(record) for record in records if record["problem"]["suite"] == name] for name in EXPERIMENTS}
    compared = list(comparisons(tables))
    flagged = [item for item in compared if item.flagged]
    timings = sum("speed_up" in item.quantity for item in flagged)
    summary = (
        f"{len(records)} of {expected} cases are finished. {len(flagged)} of {len(compared)} values differ from the "
        f"paper's by more than {TOLERANCE:.0%}; {timings} of those are ratios of timings."
    )
    differences = [
        {"case": f"{c.experiment}: {c.case}", "quantity": c.quantity, "values": str(c), "by": f"{c.deviation:+.0%}"}
        for c in sorted(flagged, key=lambda item: "speed_up" in item.quantity)
    ]
    parts = [
        f"# Reproduction of arXiv:2607.12138\n\n{summary} docs/reproduction.md lists the differences in method.\n\n"
        "Entries are ours [the spread of its repeats] (the paper's). One that differs is in bold, with a mark.\n\n",
        section("Flagged values", differences),
    ]
    for name, rows in tables.items():
        if rows:
            write_csv(folder / f"{name}.csv", rows)
            images = " ".join(f"![{image}]({image})" for image in figures.draw(name, rows, folder))
            parts.append(section(name.capitalize().replace("-p", " P"), _beside(compared, name) or rows, images))
    write_csv(folder / "comparison.csv", [item._asdict() | {"flagged": item.flagged} for item in compared])
    results.write_text(folder / "report.md", "".join(parts))
    return summary
