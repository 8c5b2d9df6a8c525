"""The benchmark's tables. Every ratio is between timings of one run, except those across sizes and rank counts."""

import statistics
from collections.abc import Callable, Sequence

from .. import paper
from ..campaign import by_case, ranks_of, runs_of
from ..problems.mass import FACTORS, PEERS
from ..repeats import samples_of
from ..results import Record
from ..tables import section
from . import beside_ngsolve, loops_report, totals_report, whole_calls
from .ratios import FAST, case_name, each_solver, fastest, row_start, speed_up, summary

PLAIN = "BRAS with CG"


def _ratio(top: float | None, bottom: float | None) -> float | None:
    return top / bottom if top and bottom else None


def _solve(record: Record, *solvers: str) -> float | None:
    """The solve time of the fastest of these that converged."""
    return None if (run := fastest(record, solvers, "iteration")) is None else run["solve_seconds"]


def _total(run: Record) -> float:
    return run["setup_seconds"] + run["solve_seconds"]


def _speed(record: Record, first: Record) -> Record:
    """`first` is the same case on the fewest ranks."""
    if record is not first:
        return {f"speed-up, {ranks_of(record)} ranks": speed_up(record, PEERS)}
    best, fast = fastest(record, PEERS, "iteration"), runs_of(record)[FAST]
    return {
        "DOFs": record["dofs"],
        "best peer": best and f"{best['solver']}, {best['iterations']} its",
        "peer (s)": best and best["solve_seconds"],
        "fast its": fast["iterations"],
        "fast (s)": fast["solve_seconds"],
        "speed-up": speed_up(record, PEERS),
    }


def _calls(record: Record, first: Record) -> Record:
    ratios = {
        "repeated, over ICC": speed_up(record, ["ICC"], kind="repeated"),
        "repeated, over a factor": speed_up(record, [*FACTORS], kind="repeated"),
        "first, over ICC": speed_up(record, ["ICC"], kind="first"),
    }
    if record is not first:
        return {f"{name}, {ranks_of(record)} ranks": ratio for name, ratio in ratios.items()}
    fast = runs_of(record)[FAST]
    times = {"fast (s)": fast["solve_seconds"], "in KSPSolve (s)": statistics.median(samples_of(fast, "iteration"))}
    return {"DOFs": record["dofs"], "fast its": fast["iterations"], **times, **ratios}


def _costs(record: Record, first: Record) -> Record:
    runs, problem = runs_of(record), record["problem"]
    fast, icc = runs[FAST], runs["ICC"]
    over_icc = speed_up(record, ["ICC"], PLAIN)
    if record is not first:
        return {
            f"PC over ICC, {ranks_of(record)} ranks": over_icc,
            f"gain on {ranks_of(record)} ranks": _ratio(_solve(first, FAST), _solve(record, FAST)),
            f"stream gain on {ranks_of(record)}": record["stream_gbs"] / first["stream_gbs"],
        }
    key = [problem.get(name) for name in ("family", "dim", "degree")]
    theirs = [r for r in paper.table("mass_tables") if [r["family"], r["dim"], r["degree"]] == key]
    over_jacobi = speed_up(record, ["Jacobi"], PLAIN)
    return {
        "PC over Jacobi": over_jacobi,
        "that over the paper's": _ratio(
            over_jacobi and float(over_jacobi), theirs[0]["cg_s_diag"] / theirs[0]["cg_s_bras"] if theirs else None
        ),
        "PC over ICC": over_icc,
        "first solution": _total(fast) / _total(icc),
        "refresh": _ratio(fast["extra"].get("refresh_seconds"), record.get("reassembly_seconds")),
        "memory": _ratio(fast["extra"]["peak_mb"], icc["extra"]["peak_mb"]),
        "bandwidth": _ratio(fast["extra"].get("kernel_gbs"), record["stream_gbs"]),
    }


def _merged(records: Sequence[Record], columns: Callable[[Record, Record], Record]) -> list[Record]:
    """One row for each case, from its records on all rank counts."""
    return [
        {"case": case_name(case[0]["problem"])}
        | {name: value for record in case for name, value in columns(record, case[0]).items() if value is not None}
        for case in by_case(records)
    ]


def _assembled(record: Record) -> Record:
    times = {f"{run['solver']} (s)": run["solve_seconds"] for run in record["runs"]}
    return row_start(record) | times | {
        "assembled over Jacobi": speed_up(record, ["Jacobi"], "BRAS assembled"),
        "fast over the better peer": speed_up(record, PEERS),
    }  # fmt: skip


def _size(record: Record) -> Record:
    run = runs_of(record)[FAST]
    times = {"set-up (s)": run["setup_seconds"], "solve (s)": run["solve_seconds"]}
    return row_start(record) | times | {"peak MB": run["extra"]["peak_mb"]}


def _vectors(record: Record) -> Record:
    gain = record["apart_seconds"] / record["together_seconds"]
    return row_start(record) | {"vectors": record["problem"]["vectors"], "PCMatApply over PCApply": gain}


def _explicit(record: Record) -> Record:
    times = {f"{run['solver']} (s)": run["seconds"] for run in record["runs"]}
    return row_start(record) | times | {"largest difference": max(run["difference"] for run in record["runs"])}


def _mixed_poisson(record: Record) -> Record:
    gains = {f"over {peer}": speed_up(record, [peer], "triangular") for peer in ("selfp", "selfp-full")}
    return row_start(record) | each_solver(record) | gains


def _biharmonic(record: Record) -> Record:
    runs = runs_of(record)
    memory = {f"{name} MB": runs[name]["extra"]["peak_mb"] for name in ("bras", "mumps")}
    gain = {"speed-up": speed_up(record, ["diagonal"], "bras")}
    return row_start(record) | {"levels": record["problem"]["max_levels"]} | each_solver(record) | gain | memory


def report(records: Sequence[Record]) -> str:
    def of(*suites: str) -> list[Record]:
        return [record for record in records if record["problem"]["suite"] in suites]

    groups = {}
    for suite in ("loop", "small", "iteration", "paper", "coefficient", "mesh"):
        tables = (_calls,) if suite in ("loop", "small") else (_speed, _costs)
        for degrees, high in (("degree 1", False), ("degree 2 and above", True)):
            some = [record for record in of(suite) if (record["problem"]["degree"] > 1) == high]
            groups[f"{suite}, {degrees}"] = [row for columns in tables for row in _merged(some, columns)]
    masses, entries = (
        of("iteration", "paper", "coefficient", "mesh"),
        "Entries are iterations: set-up + solve, in seconds.",
    )
    note = "docs/performance.md defines the ratios. Brackets after one hold the least and greatest of its repeats."
    return "".join([
        *loops_report.sections(records),
        *totals_report.sections(records),
        section("Summary", list(summary(groups)), note),
        section("Whole calls in a time loop", _merged(of("loop"), _calls)),
        section("Whole calls on small problems", _merged(of("small"), _calls)),
        section("The iteration alone", _merged(masses, _speed)),
        section("Other ratios", _merged(masses, _costs)),
        section("Assembled BRAS", [_assembled(record) for record in of("assembled")]),
        section("Growth with size", [_size(record) for record in of("size")]),
        section("Several vectors", [_vectors(record) for record in of("vectors")]),
        section("Explicit runs", [_explicit(record) for record in of("explicit")]),
        *whole_calls.sections(records),
        *beside_ngsolve.sections(records),
        section("Mixed Poisson", [_mixed_poisson(record) for record in of("mixed-poisson")], entries),
        section("Biharmonic", [_biharmonic(record) for record in of("biharmonic")], entries),
    ])  # fmt: skip
