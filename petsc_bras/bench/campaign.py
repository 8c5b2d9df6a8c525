"""Run a list of cases, keeping each one's result file as it finishes, so that a killed run resumes."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..core.errors import BrasError, together
from . import memory, results
from .repeats import GIVEN_UP
from .results import Record


@dataclass(frozen=True)
class Case:
    """`measure(**arguments)` returns the content of a result file. It is collective on the world."""

    suite: str
    measure: Callable[..., Record]
    arguments: dict[str, Any]

    @property
    def problem(self) -> Record:
        """What identifies the case. A file counts by its name and content, not by where it is."""
        named = {key: _identify(value) if isinstance(value, Path) else value for key, value in self.arguments.items()}
        return json.loads(json.dumps({"suite": self.suite, **named}))

    @property
    def name(self) -> str:
        """The readable start of the name of the case's result files."""
        return results.file_name(*(value for value in self.problem.values() if type(value) in (str, int)))

    def path(self, folder: Path, ranks: int) -> Path:
        """Return the case's result file for this number of ranks."""
        digest = hashlib.sha256(json.dumps(self.problem, sort_keys=True).encode()).hexdigest()[:8]
        return folder / f"{self.name}-n{ranks}-{digest}.json"


def _identify(path: Path) -> str:
    try:
        return f"{path.name} {hashlib.sha256(path.read_bytes()).hexdigest()[:8]}"
    except OSError as error:
        raise BrasError(f"Cannot read the mesh {path}: {error.strerror}.") from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BrasError(f"Cannot create the results folder {folder}: {error.strerror}.") from None


def run(cases: Sequence[Case], folder: Path) -> None:
    """Measure those cases that have no file for this number of ranks yet. Collective."""
    comm, pending = MPI.COMM_WORLD, []
    with together(comm):
        if comm.rank == 0:
            make_folder(folder)
            paths = [case.path(folder, comm.size) for case in cases]
            pending = [(k, path) for k, path in enumerate(paths) if not (path.exists() and results.read(path))]
            print(
                f"{len(cases) - len(pending)} of {len(cases)} cases on {comm.size} rank(s) are already in {folder}",
                file=sys.stderr,
                flush=True,
            )
    pending = comm.bcast(pending)
    for count, (number, path) in enumerate(pending, 1):
        start, case = time.perf_counter(), cases[number]
        results.write(path, results.new_record(case.problem, comm, **case.measure(**case.arguments)), comm)
        memory.release(comm)
        if comm.rank == 0:
            print(
                f"[{count}/{len(pending)}] {path.stem} ({time.perf_counter() - start:.0f} s)",
                file=sys.stderr,
                flush=True,
            )


def load(cases: Sequence[Case], folder: Path, ranks: Sequence[int]) -> list[Record]:
    """The results that exist, in the order of the cases."""
    paths = (case.path(folder, count) for case in cases for count in ranks)
    return _some([results.read(path) for path in paths if path.exists()], folder)


def load_all(folder: Path, suites: Sequence[str]) -> list[Record]:
    records = map(results.read, sorted(folder.glob("*.json")))
    return _some([record for record in records if record["problem"].get("suite") in suites], folder)


def _some(records: list[Record], folder: Path) -> list[Record]:
    if not records:
        raise BrasError(
            f"{folder} holds no results of these cases. Give the flags and the --results of the run that made them."
        )
    return records


def check_converged(records: Sequence[Record]) -> None:
    failed = [
        f"{run['solver']} on {record['problem']} ({run['reason']})"
        for record in records
        for run in record.get("runs", ())
        if not run.get("converged", True) and run["reason"] != GIVEN_UP
    ]
    if failed:
        raise BrasError(f"No convergence: {'; '.join(failed)}. Their times mean nothing.")


def ranks_of(record: Record) -> int:
    return record["environment"]["ranks"]


def by_case(records: Sequence[Record]) -> list[list[Record]]:
    """Each case's records, on ascending rank counts."""
    groups: dict[str, list[Record]] = {}
    for record in sorted(records, key=ranks_of):
        groups.setdefault(str(record["problem"]), []).append(record)
    return list(groups.values())


def runs_of(record: Record) -> dict[str, Record]:
    return {run["solver"]: run for run in record["runs"]}
