"""Run a list of cases, keeping each one's result file as it finishes, so that a killed run resumes."""

import hashlib
import json
import re
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import BrasError, together
from . import memory, results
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

    def path(self, folder: Path, ranks: int) -> Path:
        problem = self.problem
        readable = re.sub(r"[^A-Za-z0-9.]+", "-", " ".join(str(v) for v in problem.values() if isinstance(v, str | int | float)))
        digest = hashlib.sha256(json.dumps(problem, sort_keys=True).encode()).hexdigest()[:8]
        return folder / f"{readable[:80]}-n{ranks}-{digest}.json"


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
            print(f"{len(cases) - len(pending)} of {len(cases)} cases on {comm.size} rank(s) are already in {folder}", file=sys.stderr, flush=True)
    pending = comm.bcast(pending)
    for count, (number, path) in enumerate(pending, 1):
        start, case = time.perf_counter(), cases[number]
        results.write(path, results.new_record(case.problem, comm, **case.measure(**case.arguments)), comm)
        memory.release(comm)
        if comm.rank == 0:
            print(f"[{count}/{len(pending)}] {path.stem} ({time.perf_counter() - start:.0f} s)", file=sys.stderr, flush=True)


def load(cases: Sequence[Case], folder: Path, ranks: Sequence[int]) -> list[Record]:
    """The results that exist, in the order of the cases."""
    paths = (case.path(folder, count) for case in cases for count in ranks)
    return [results.read(path) for path in paths if path.exists()]


def runs_of(record: Record) -> dict[str, Record]:
    return {run["solver"]: run for run in record["runs"]}
