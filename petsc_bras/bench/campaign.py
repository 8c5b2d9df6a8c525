"""Run a list of cases, keeping each one's result file as it finishes, so that a killed run resumes."""

import cProfile
import hashlib
import json
import pstats
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..core.errors import BrasError, together
from . import memory, results
from .repeats import GIVEN_UP, SETTINGS, median_of
from .results import Record

#: A profile shows so many functions.
PROFILE_LINES = 40


@dataclass(frozen=True)
class Case:
    """One measurement, which has one result file for each number of ranks.

    `measure(**arguments)` returns the content of that file, and is collective on the world. The order of the arguments
    is that of the words in the file's name.
    """

    suite: str
    measure: Callable[..., Record]
    arguments: dict[str, Any]

    @property
    def problem(self) -> Record:
        """What identifies the case. A file counts by its name and content, not by where it is."""
        problem = {"suite": self.suite, **self.arguments}
        for key, value in self.arguments.items():
            if isinstance(value, Path):
                problem[key] = _identify(value)
        return json.loads(json.dumps(problem))

    @property
    def name(self) -> str:
        """The readable start of the name of the case's result files."""
        return results.file_name(*(value for value in self.problem.values() if type(value) in (str, int)))

    def with_dofs(self, dofs: int | None) -> "Case":
        """Return the same case with about so many DOFs, if they are given and its size is set by its DOFs."""
        if dofs is None or "dofs" not in self.arguments:
            return self
        return Case(self.suite, self.measure, self.arguments | {"dofs": dofs})

    def path(self, folder: Path, ranks: int) -> Path:
        """Return the case's result file for this number of ranks."""
        digest = _digest(json.dumps(self.problem, sort_keys=True).encode())
        return folder / f"{self.name}-n{ranks}-{digest}.json"


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]


def _identify(path: Path) -> str:
    try:
        return f"{path.name} {_digest(path.read_bytes())}"
    except OSError as error:
        raise BrasError(f"Cannot read the mesh {path}: {error.strerror}.") from None


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BrasError(f"Cannot create the results folder {folder}: {error.strerror}.") from None


def _pending(cases: Sequence[Case], folder: Path, ranks: int) -> list[tuple[int, Path]]:
    """Return the index and the path of each case that has no result file yet."""
    pending = []
    for index, case in enumerate(cases):
        path = case.path(folder, ranks)
        if path.exists():
            results.read(path)  # refuses a damaged file before the work, rather than after it
        else:
            pending.append((index, path))
    return pending


def _show_progress(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, file=sys.stderr, flush=True)


def run(cases: Sequence[Case], folder: Path) -> None:
    """Measure those cases that have no file for this number of ranks yet. Collective on the world."""
    comm = MPI.COMM_WORLD
    pending = []
    with together(comm):
        if comm.rank == 0:
            _make_folder(folder)
            pending = _pending(cases, folder, comm.size)
    pending = comm.bcast(pending)
    _show_progress(f"{len(cases) - len(pending)} of {len(cases)} cases on {comm.size} rank(s) are already in {folder}")

    for count, (index, path) in enumerate(pending, 1):
        start = time.perf_counter()
        case = cases[index]
        content = case.measure(**case.arguments)
        results.write(path, results.new_record(case.problem, comm, **content), comm)
        memory.release(comm)
        _show_progress(f"[{count}/{len(pending)}] {path.stem} ({time.perf_counter() - start:.0f} s)")


def _describe(run: Record) -> str:
    """Return a solver's outcome and its median times, on one line."""
    words = [f"{run['solver']}: {run.get('iterations')} iterations, true residual {run.get('true_residual', 0):.1e}"]
    words += [f"{name} {value:.4g}" for name, value in run.get("extra", {}).items()]
    words += [f"{kind} {median_of(run, kind):.4g} s" for kind in run.get("samples", {}) if kind != "elapsed"]
    return ", ".join(words)


def profile(cases: Sequence[Case]) -> None:
    """Print the first rank's profile of all that each case times, and keep no result. Collective on the world."""
    SETTINGS.repeats = 1
    for case in cases:
        for _ in range(2):  # The first pass compiles and loads the forms.
            SETTINGS.profile = cProfile.Profile()
            content = case.measure(**case.arguments)
        if MPI.COMM_WORLD.rank == 0:
            print(case.name, *map(_describe, content.get("runs", ())), sep="\n")
            statistics = pstats.Stats(SETTINGS.profile).strip_dirs()
            for order in ("cumulative", "tottime"):
                statistics.sort_stats(order).print_stats(PROFILE_LINES)
    SETTINGS.profile = None


def load(cases: Sequence[Case], folder: Path, ranks: Sequence[int]) -> list[Record]:
    """Return the results that exist, in the order of the cases. Raise BrasError if there are none."""
    paths = [case.path(folder, count) for case in cases for count in ranks]
    records = [results.read(path) for path in paths if path.exists()]
    _check_found(records, folder)
    return records


def find_all(folder: Path, suites: Sequence[str]) -> list[Record]:
    """Return every result of these suites in the folder."""
    return of_suite([results.read(path) for path in sorted(folder.glob("*.json"))], *suites)


def load_all(folder: Path, suites: Sequence[str]) -> list[Record]:
    """Return every result of these suites in the folder. Raise BrasError if there are none."""
    records = find_all(folder, suites)
    _check_found(records, folder)
    return records


def _check_found(records: Sequence[Record], folder: Path) -> None:
    if not records:
        raise BrasError(
            f"{folder} holds no results of these cases. Give the flags and the --results of the run that made them."
        )


def check_converged(records: Sequence[Record]) -> None:
    """Raise BrasError if a solver has failed, other than a peer that was stopped for being slow."""
    failed = []
    for record in records:
        for row in record.get("runs", ()):
            if not row.get("converged", True) and row["reason"] != GIVEN_UP:
                failed.append(f"{row['solver']} on {record['problem']} ({row['reason']})")
    if failed:
        raise BrasError(f"No convergence: {'; '.join(failed)}. Their times mean nothing.")


def of_suite(records: Sequence[Record], *suites: str) -> list[Record]:
    """Return the records that belong to any of these suites."""
    return [record for record in records if record["problem"].get("suite") in suites]


def ranks_of(record: Record) -> int:
    """Return the number of ranks on which a record was measured."""
    return record["environment"]["ranks"]


def runs_of(record: Record) -> dict[str, Record]:
    """Return a record's runs, by the labels of their solvers."""
    return {row["solver"]: row for row in record["runs"]}


def by_case(records: Sequence[Record]) -> list[list[Record]]:
    """Return each case's records, on ascending rank counts."""
    groups: dict[str, list[Record]] = {}
    for record in sorted(records, key=ranks_of):
        groups.setdefault(str(record["problem"]), []).append(record)
    return list(groups.values())
