"""The reproduction's CSV files, and one report that flags the differences from the paper."""

from collections.abc import Sequence
from pathlib import Path

from .. import results
from ..campaign import of_suite
from ..results import Record
from ..tables import section, write_csv
from . import figures
from .cases import EXPERIMENTS
from .comparisons import TOLERANCE, Comparison, comparisons, flat


def _flagged_rows(flagged: Sequence[Comparison]) -> list[Record]:
    """Return a row for each difference, with the timings last."""
    return [
        {
            "case": f"{item.experiment}: {item.case}",
            "quantity": item.quantity,
            "values": str(item),
            "by": f"{item.deviation:+.0%}",
        }
        for item in sorted(flagged, key=lambda item: item.is_timing)
    ]


def _write_experiment(name: str, rows: Sequence[Record], compared: Sequence[Comparison], folder: Path) -> str:
    """Write an experiment's CSV file and figures, and return its section of the report."""
    write_csv(folder / f"{name}.csv", rows)
    images = " ".join(f"![{image}]({image})" for image in figures.draw(name, rows, folder))

    by_case: dict[str, Record] = {}
    for item in compared:
        if item.experiment == name:
            row = by_case.setdefault(item.case, {"case": item.case})
            row[item.quantity.replace("_", " ")] = str(item)
    if by_case:
        rows = list(by_case.values())
    title = name.capitalize().replace("-poisson", " Poisson")
    return section(title, rows, images)


def write(records: Sequence[Record], expected: int, folder: Path) -> str:
    """Write the CSV files, the figures and report.md, and return the report's summary.

    `expected` is the number of cases, finished or not.
    """
    tables = {name: [flat(record) for record in of_suite(records, name)] for name in EXPERIMENTS}
    compared = list(comparisons(tables))
    flagged = [item for item in compared if item.flagged]
    timings = sum(item.is_timing for item in flagged)
    summary = (
        f"{len(records)} of {expected} cases are finished. {len(flagged)} of {len(compared)} values differ from the "
        f"paper's by more than {TOLERANCE:.0%}; {timings} of those are ratios of timings."
    )

    parts = [
        f"# Reproduction of arXiv:2607.12138\n\n{summary} docs/reproduction.md lists the differences in method.\n\n",
        "Entries are ours [the spread of its repeats] (the paper's). One that differs is in bold, with a mark.\n\n",
        section("Flagged values", _flagged_rows(flagged)),
    ]
    for name, rows in tables.items():
        if rows:
            parts.append(_write_experiment(name, rows, compared, folder))
    write_csv(folder / "comparison.csv", [item._asdict() | {"flagged": item.flagged} for item in compared])
    results.write_text(folder / "report.md", "".join(parts))
    return summary
