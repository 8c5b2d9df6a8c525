"""Timings on a machine whose speed drifts: repeats taken in turn, and the ratios of those."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from mpi4py import MPI

from .results import Record

Result = TypeVar("Result")
#: Does something once, and returns the seconds that it took: the same number on every rank.
Timer = Callable[[], float]
REPEATS = 5
#: Slow comparisons end early: after this many repeats, once those have taken this long.
FEWEST_REPEATS, PATIENCE_SECONDS = 2, 15
#: A call that is shorter than this is timed in a run of its own kind, as a loop would find the caches.
SHORT_SECONDS, LONGEST_RUN = 0.1, 7
#: The reason of a peer that has been abandoned.
GIVEN_UP = "SLOWER_THAN_ANOTHER_PEER"


def timed(comm: MPI.Intracomm, action: Callable[[], Result]) -> tuple[Result, float]:
    """The result, and the seconds that the slowest rank took."""
    comm.barrier()
    start = time.perf_counter()
    result = action()
    return result, comm.allreduce(time.perf_counter() - start, op=MPI.MAX)


def best_time(comm: MPI.Intracomm, action: Callable[[], object]) -> float:
    return min(timed(comm, action)[1] for _ in range(REPEATS))


def sample(timer: Timer) -> float:
    """One repeat."""
    if (first := timer()) >= SHORT_SECONDS:
        return first
    return statistics.median(timer() for _ in range(min(int(SHORT_SECONDS / first), LONGEST_RUN)))


def is_enough(repeats: int, seconds: float) -> bool:
    return repeats >= FEWEST_REPEATS and seconds > PATIENCE_SECONDS


def interleaved(timers: dict[str, Timer]) -> dict[str, list[float]]:
    samples: dict[str, list[float]] = {label: [] for label in timers}
    for done in range(1, REPEATS + 1):
        for label, timer in timers.items():
            samples[label].append(timer())
        if is_enough(done, sum(map(sum, samples.values()))):
            break
    return samples


def samples_of(run: Record, kind: str) -> list[float]:
    """The repeats of a run in a result file. A run that has none has its single times."""
    return run.get("samples", {}).get(kind) or [run["solve_seconds"] + (run["setup_seconds"] if kind == "first" else 0)]


class Ratio(NamedTuple):
    """Of times that were taken side by side."""

    median: float
    least: float
    greatest: float

    @classmethod
    def of(cls, top: Sequence[float], bottom: Sequence[float]) -> "Ratio":
        ratios = [a / b for a, b in zip(top, bottom, strict=False)]
        return cls(statistics.median(ratios), min(ratios), max(ratios))

    def __float__(self) -> float:
        return self.median

    def __str__(self) -> str:
        return f"{self.median:.3g}" + (f" ({self.least:.3g} to {self.greatest:.3g})" * (self.least < self.greatest))
