"""The benchmark's tables. Every ratio is between timings of one run, except those across sizes and rank counts."""

from collections.abc import Callable, Iterator, Sequence

from .. import paper
from ..campaign import by_case, of_suite, ranks_of, runs_of
from ..problems.mass import FACTORS, PEERS
from ..repeats import Ratio, median_of
from ..results import Record
from ..tables import figures, section
from . import beside_ngsolve, factors, growth, interface, loops_report, newton, poisson, totals_report, whole_calls
from .ratios import FAST, case_name, fastest, row_start, speed_up, summary

#: The label of PETSc's CG with our preconditioner.
PLAIN = "BRAS with CG"
#: Gives a record's columns. The second argument is the same case on the fewest ranks.
Columns = Callable[[Record, Record], Record]
_CALL_SUITES = ("loop", "small")
_ITERATION_SUITES = ("iteration", "paper", "coefficient", "mesh")
_RATIOS_NOTE = "docs/performance.md defines the ratios. Brackets after one hold the least and greatest of its repeats."
_ENTRIES_NOTE = "Entries are iterations: set-up + solve, in seconds."


def _ratio(top: Ratio | float | None, bottom: float | None) -> float | None:
    if not top or not bottom:
        return None
    return float(top) / bottom


def _our_solve_seconds(record: Record) -> float | None:
    run = runs_of(record)[FAST]
    if not run["converged"]:
        return None
    return run["solve_seconds"]


def _total(run: Record) -> float:
    return run["setup_seconds"] + run["solve_seconds"]


def _papers_speed_up(problem: Record) -> float | None:
    """Return the paper's time for CG with Jacobi over that with BRAS, if it has this space."""
    for row in paper.table("mass_tables"):
        if all(row[key] == problem.get(key) for key in ("family", "dim", "degree")):
            return row["cg_s_diag"] / row["cg_s_bras"]
    return None


def _iteration_columns(record: Record, first: Record) -> Record:
    if record is not first:
        return {f"speed-up, {ranks_of(record)} ranks": speed_up(record, PEERS)}

    row = {"DOFs": record["dofs"]}
    best = fastest(record, PEERS, "iteration")
    if best is not None:
        row["best peer"] = f"{best['solver']}, {best['iterations']} its"
        row["peer (s)"] = best["solve_seconds"]
    ours = runs_of(record)[FAST]
    row["fast its"] = ours["iterations"]
    row["fast (s)"] = ours["solve_seconds"]
    row["speed-up"] = speed_up(record, PEERS)
    return row


def _call_columns(record: Record, first: Record) -> Record:
    ratios = {
        "repeated, over ICC": speed_up(record, ["ICC"], kind="repeated"),
        "repeated, over a factor": speed_up(record, list(FACTORS), kind="repeated"),
        "first, over ICC": speed_up(record, ["ICC"], kind="first"),
    }
    if record is not first:
        return {f"{name}, {ranks_of(record)} ranks": ratio for name, ratio in ratios.items()}

    ours = runs_of(record)[FAST]
    return {
        "DOFs": record["dofs"],
        "fast its": ours["iterations"],
        "fast (s)": ours["solve_seconds"],
        "in KSPSolve (s)": median_of(ours, "iteration"),
        **ratios,
    }


def _cost_columns(record: Record, first: Record) -> Record:
    over_icc = speed_up(record, ["ICC"], PLAIN)
    if record is not first:
        ranks = ranks_of(record)
        return {
            f"PC over ICC, {ranks} ranks": over_icc,
            f"gain on {ranks} ranks": _ratio(_our_solve_seconds(first), _our_solve_seconds(record)),
            f"stream gain on {ranks}": record["stream_gbs"] / first["stream_gbs"],
        }

    ours = runs_of(record)[FAST]
    icc = runs_of(record)["ICC"]
    over_jacobi = speed_up(record, ["Jacobi"], PLAIN)
    return {
        "PC over Jacobi": over_jacobi,
        "that over the paper's": _ratio(over_jacobi, _papers_speed_up(record["problem"])),
        "PC over ICC": over_icc,
        "first solution": _total(ours) / _total(icc),
        "refresh": _ratio(ours["extra"].get("refresh_seconds"), record.get("reassembly_seconds")),
        "memory": _ratio(ours["extra"]["peak_mb"], icc["extra"]["peak_mb"]),
        "bandwidth": _ratio(ours["extra"].get("kernel_gbs"), record["stream_gbs"]),
    }


def _merged(records: Sequence[Record], columns: Columns) -> list[Record]:
    """Return one row for each case, from its records on all rank counts."""
    rows = []
    for case in by_case(records):
        row = {"case": case_name(case[0]["problem"])}
        for record in case:
            row |= {name: value for name, value in columns(record, case[0]).items() if value is not None}
        rows.append(row)
    return rows


def _summary_rows(records: Sequence[Record]) -> list[Record]:
    groups = {}
    for suite in _CALL_SUITES + _ITERATION_SUITES:
        lowest = [record for record in of_suite(records, suite) if record["problem"]["degree"] <= 1]
        higher = [record for record in of_suite(records, suite) if record["problem"]["degree"] > 1]
        for degrees, chosen in (("degree 1", lowest), ("degree 2 and above", higher)):
            if suite in _CALL_SUITES:
                rows = _merged(chosen, _call_columns)
            else:
                rows = _merged(chosen, _iteration_columns) + _merged(chosen, _cost_columns)
            groups[f"{suite}, {degrees}"] = rows
    return list(summary(groups))


def _each_solver(record: Record) -> Record:
    return {
        run["solver"]: f"{run['iterations']}: {figures(run['setup_seconds'], 2)} + {figures(run['solve_seconds'])}"
        for run in record["runs"]
    }


def _assembled_row(record: Record) -> Record:
    row = row_start(record)
    row |= {f"{run['solver']} (s)": run["solve_seconds"] for run in record["runs"]}
    row["assembled over Jacobi"] = speed_up(record, ["Jacobi"], "BRAS assembled")
    row["fast over the better peer"] = speed_up(record, PEERS)
    return row


def _size_row(record: Record) -> Record:
    ours = runs_of(record)[FAST]
    row = row_start(record)
    row["set-up (s)"] = ours["setup_seconds"]
    row["solve (s)"] = ours["solve_seconds"]
    row["peak MB"] = ours["extra"]["peak_mb"]
    return row


def _vectors_row(record: Record) -> Record:
    row = row_start(record)
    row["vectors"] = record["problem"]["vectors"]
    row["PCMatApply over PCApply"] = record["apart_seconds"] / record["together_seconds"]
    return row


def _explicit_row(record: Record) -> Record:
    row = row_start(record)
    row |= {f"{run['solver']} (s)": run["seconds"] for run in record["runs"]}
    row["largest difference"] = max(run["difference"] for run in record["runs"])
    return row


def _mixed_poisson_row(record: Record) -> Record:
    row = row_start(record) | _each_solver(record)
    for peer in ("selfp", "selfp-full"):
        row[f"over {peer}"] = speed_up(record, [peer], "triangular")
    return row


def _biharmonic_row(record: Record) -> Record:
    row = row_start(record)
    row["levels"] = record["problem"]["max_levels"]
    row |= _each_solver(record)
    row["speed-up"] = speed_up(record, ["diagonal"], "bras")
    for label in ("bras", "mumps"):
        row[f"{label} MB"] = runs_of(record)[label]["extra"]["peak_mb"]
    return row


def _sections(records: Sequence[Record]) -> Iterator[str]:
    def table(title: str, suite: str, make_row: Callable[[Record], Record], note: str = "") -> str:
        return section(title, [make_row(record) for record in of_suite(records, suite)], note)

    yield from loops_report.sections(records)
    yield from totals_report.sections(records)
    yield from poisson.sections(records)
    yield from newton.sections(records)
    yield from factors.sections(records)
    yield from interface.sections(records)
    yield from growth.sections(records)

    yield section("Summary", _summary_rows(records), _RATIOS_NOTE)
    yield section("Whole calls in a time loop", _merged(of_suite(records, "loop"), _call_columns))
    yield section("Whole calls on small problems", _merged(of_suite(records, "small"), _call_columns))
    yield section("The iteration alone", _merged(of_suite(records, *_ITERATION_SUITES), _iteration_columns))
    yield section("Other ratios", _merged(of_suite(records, *_ITERATION_SUITES), _cost_columns))
    yield table("Assembled BRAS", "assembled", _assembled_row)
    yield table("Growth with size", "size", _size_row)
    yield table("Several vectors", "vectors", _vectors_row)
    yield table("Explicit runs", "explicit", _explicit_row)

    yield from whole_calls.sections(records)
    yield from beside_ngsolve.sections(records)
    yield table("Mixed Poisson", "mixed-poisson", _mixed_poisson_row, _ENTRIES_NOTE)
    yield table("Biharmonic", "biharmonic", _biharmonic_row, _ENTRIES_NOTE)


def report(records: Sequence[Record]) -> str:
    """Return the tables of every suite that has results, as Markdown."""
    return "".join(_sections(records))
