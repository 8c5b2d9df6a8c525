"""Timings on a machine whose speed drifts: repeats taken in turn, and the ratios of those."""

import contextlib
import cProfile
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from mpi4py import MPI

from .results import Record

Result = TypeVar("Result")
#: Does something once, and returns the seconds that it took: the same number on every rank.
Timer = Callable[[], float]
REPEATS = 5
#: A slow comparison ends early, once it has done FEWEST_REPEATS and has taken ENOUGH_SECONDS.
FEWEST_REPEATS = 2
ENOUGH_SECONDS = 15
#: A call that is shorter than this is made up to MOST_CALLS times in a row, so that the caches are as in a loop.
SHORT_SECONDS = 0.1
MOST_CALLS = 7
#: The reason in the result file of a peer that was stopped for being slow.
GIVEN_UP = "SLOWER_THAN_ANOTHER_PEER"


@dataclass
class Settings:
    """What a command's flags change in every comparison."""

    #: The most repeats.
    repeats: int = REPEATS
    #: If there is one, it sees all that is timed, and the comparisons of many solves leave out their peers.
    profile: cProfile.Profile | None = None


SETTINGS = Settings()


def timed(comm: MPI.Intracomm, action: Callable[[], Result]) -> tuple[Result, float]:
    """Return the result of an action, and the seconds that the slowest rank took. Collective."""
    comm.barrier()
    with SETTINGS.profile or contextlib.nullcontext():
        start = time.perf_counter()
        result = action()
        seconds = time.perf_counter() - start
    return result, comm.allreduce(seconds, op=MPI.MAX)


def best_time(comm: MPI.Intracomm, action: Callable[[], object]) -> float:
    """Return the least seconds that an action takes in several tries. Collective."""
    return min(timed(comm, action)[1] for _ in range(REPEATS))


def sample(timer: Timer) -> float:
    """Return the seconds of one repeat: one long call, or the median of several short ones."""
    first = timer()
    if first >= SHORT_SECONDS:
        return first
    calls = min(int(SHORT_SECONDS / first), MOST_CALLS)
    return statistics.median(timer() for _ in range(calls))


def is_enough(repeats: int, seconds: float) -> bool:
    """Return whether a comparison may end after these repeats, which have taken so long."""
    if repeats >= SETTINGS.repeats:
        return True
    return repeats >= FEWEST_REPEATS and seconds > ENOUGH_SECONDS


def interleaved(timers: dict[str, Timer]) -> dict[str, list[float]]:
    """Call the timers in turn, several times over, and return the seconds of each."""
    samples: dict[str, list[float]] = {label: [] for label in timers}
    for done in range(1, REPEATS + 1):
        for label, timer in timers.items():
            samples[label].append(timer())
        if is_enough(done, sum(sum(times) for times in samples.values())):
            break
    return samples


def samples_of(run: Record, kind: str) -> list[float]:
    """Return the repeats of one kind of timing, from a run in a result file. Without any, return its single time."""
    samples = run.get("samples", {}).get(kind)
    if samples:
        return samples
    if kind == "first":
        return [run["solve_seconds"] + run["setup_seconds"]]
    return [run["solve_seconds"]]


def median_of(run: Record, kind: str) -> float:
    """Return the median of `samples_of`."""
    return statistics.median(samples_of(run, kind))


class Ratio(NamedTuple):
    """A ratio of times that were taken side by side, with its spread over the repeats."""

    median: float
    least: float
    greatest: float

    @classmethod
    def of(cls, top: Sequence[float], bottom: Sequence[float]) -> "Ratio":
        """Divide repeat by repeat, as far as both sequences go."""
        ratios = [a / b for a, b in zip(top, bottom, strict=False)]
        return cls(statistics.median(ratios), min(ratios), max(ratios))

    def __float__(self) -> float:
        return self.median

    def __str__(self) -> str:
        if self.least < self.greatest:
            return f"{self.median:.3g} ({self.least:.3g} to {self.greatest:.3g})"
        return f"{self.median:.3g}"
