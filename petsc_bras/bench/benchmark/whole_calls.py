"""The tables of whole calls for block systems, tensor cells and DOLFINx."""

from collections.abc import Iterator, Sequence

from ..campaign import of_suite, ranks_of, runs_of
from ..repeats import median_of
from ..results import Record
from ..tables import section
from .ratios import FAST, row_start, speed_up, summary

#: Title: the suite, our solver, and its peers, of which the better counts.
_TABLES = {
    "Mixed Poisson by fieldsplit, over selfp-full": ("mixed-calls", "triangular", ["selfp-full"]),
    "Mixed Poisson by hybridisation, over HybridizationPC": ("mixed-calls", "bras_hybridization", ["hybridization"]),
    "Mixed Poisson by hybridisation, over our fieldsplit": ("mixed-calls", "bras_hybridization", ["triangular"]),
    "Hexahedra, over matrix-free CG with Jacobi": ("tensor", FAST, ["Jacobi"]),
    "Automatic storage, over the better of element and tensor": ("storage", FAST, ["element", "tensor"]),
    "Biharmonic: tuned, over the paper's solver": ("biharmonic-calls", "tuned", ["bras"]),
    "Biharmonic: tuned, over MUMPS": ("biharmonic-calls", "tuned", ["mumps"]),
    "DOLFINx: our LinearProblem, over its own with CG and ICC": ("dolfinx-mass", FAST, ["ICC"]),
    "DOLFINx: mixed Poisson by hybridisation, over MUMPS": ("dolfinx-mixed", "bras_hybridization", ["mumps"]),
    "DOLFINx, over CG with ICC": ("dolfinx", FAST, ["ICC"]),
}


def _row(record: Record, ours: str, peers: Sequence[str]) -> Record:
    runs = runs_of(record)
    row = row_start(record)
    row["its"] = runs[ours]["iterations"]
    row["peer's its"] = min(runs[peer]["iterations"] for peer in peers)

    kinds = list(runs[ours]["samples"])
    row |= {f"{kind} (s)": median_of(runs[ours], kind) for kind in kinds}
    row |= {kind: speed_up(record, peers, ours, kind) for kind in kinds}

    our_peak = runs[ours]["extra"].get("peak_mb")
    peer_peaks = [runs[peer]["extra"].get("peak_mb") for peer in peers]
    if our_peak and all(peer_peaks):
        row["peak (MB)"] = our_peak
        row["memory"] = our_peak / min(peer_peaks)
    return {name: value for name, value in row.items() if value is not None}


def _group(record: Record) -> str:
    """Return the name of the group of cases in which the summary counts a record."""
    problem = record["problem"]
    if problem["suite"] in ("tensor", "storage"):
        name = problem["family"]
    elif problem["suite"] == "biharmonic-calls":
        name = f"{problem['dofs']:,} a field"
    elif problem["degree"] == 1:
        name = "degree 1"
    else:
        name = "degree 2+"
    if "mesh" in problem:
        name = f"mesh files, {name}"
    return f"{name}, {ranks_of(record)} rank(s)"


def sections(records: Sequence[Record]) -> Iterator[str]:
    """Yield each table, and its summary."""
    for title, (suite, ours, peers) in _TABLES.items():
        groups: dict[str, list[Record]] = {}
        for record in of_suite(records, suite):
            if all(label in runs_of(record) for label in (ours, *peers)):
                groups.setdefault(_group(record), []).append(_row(record, ours, peers))
        yield section(title, [row for rows in groups.values() for row in rows])
        yield section(f"{title}: summary", list(summary(groups)))
