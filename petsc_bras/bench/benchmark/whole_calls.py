"""The tables of whole calls for block systems, tensor cells and DOLFINx."""

import statistics
from collections.abc import Iterator, Sequence

from ..campaign import ranks_of, runs_of
from ..repeats import samples_of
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
    runs, row = runs_of(record), row_start(record)
    kinds, peaks = [*runs[ours]["samples"]], [runs[label]["extra"].get("peak_mb") for label in (ours, *peers)]
    row |= {"its": runs[ours]["iterations"], "peer's its": min(runs[peer]["iterations"] for peer in peers)}
    row |= {f"{kind} (s)": statistics.median(samples_of(runs[ours], kind)) for kind in kinds}
    row |= {kind: speed_up(record, peers, ours, kind) for kind in kinds}
    row |= {"peak (MB)": peaks[0], "memory": peaks[0] / min(peaks[1:])} if all(peaks) else {}
    return {name: value for name, value in row.items() if value is not None}


def _group(record: Record) -> str:
    problem = record["problem"]
    if problem["suite"] in ("tensor", "storage", "biharmonic-calls"):
        kind = problem.get("family") or f"{problem['dofs']:,} a field"
    else:
        kind = ("mesh files, " if "mesh" in problem else "") + ("degree 1" if problem["degree"] == 1 else "degree 2+")
    return f"{kind}, {ranks_of(record)} rank(s)"


def sections(records: Sequence[Record]) -> Iterator[str]:
    for title, (suite, ours, peers) in _TABLES.items():
        groups: dict[str, list[Record]] = {}
        for record in records:
            if record["problem"]["suite"] == suite and {ours, *peers} <= {*runs_of(record)}:
                groups.setdefault(_group(record), []).append(_row(record, ours, peers))
        yield section(title, [row for rows in groups.values() for row in rows])
        yield section(f"{title}: summary", [*summary(groups)])
