"""The total time from the forms to the last of many solves with unrelated loads. Collective on the world."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Protocol

from .repeats import SETTINGS, is_enough
from .runs import FAST, Run

REPEATS = 3
#: A run stops this long after its first solve, and its total is extrapolated. Ours has longer, as it may still switch
#: method.
PEER_SECONDS = 0.4
OUR_SECONDS = 4.0
#: The pace of a run is that of at least so many solves, unless they would take longer than SLOW_SECONDS.
LAST_SOLVES = 5
SLOW_SECONDS = 1.0
#: A peer that is this many times slower than another at every count is not run again.
FAR_BEHIND = 1.3
#: The seconds of each solve, for each repeat.
Times = list[list[float]]


class Solver(Protocol):
    """One solver of a comparison, in Firedrake or in DOLFINx."""

    def first(self, limit: float) -> float:
        """Return the seconds from the forms to the first solution of a new solver.

        It may give up if its iterations alone would take much longer than `limit` seconds.
        """

    def again(self) -> float:
        """Return the seconds of a solve for a new load."""

    def has_converged(self) -> bool:
        """Return whether the last solve has converged."""

    def finish(self) -> Run:
        """Return the outcome of the last solve, with the peak memory, and free the solver."""


def solve_times(solver: Solver, seconds: float, most: int, limit: float = math.inf) -> list[float]:
    """Return the time of each solve with a new solver, until those after the first have taken so many seconds."""
    times = [solver.first(limit)]
    while len(times) < most and solver.has_converged():
        times.append(solver.again())
        spent = sum(times[1:])
        if spent >= seconds and (len(times) > LAST_SOLVES or spent >= SLOW_SECONDS):
            break
    return times


def recent_time(times: Sequence[float]) -> float:
    """Return the median time of the last solves. The first, with its set-up, counts only if it is the only one."""
    if len(times) == 1:
        return times[0]
    count = max(LAST_SOLVES, len(times) // 4)
    return statistics.median(times[1:][-count:])


def _total(times: Sequence[float], count: int) -> float:
    """Return the seconds to the end of so many solves. A shorter run is extrapolated."""
    remaining = max(count - len(times), 0)
    return sum(times[:count]) + remaining * recent_time(times)


def total_samples(repeats: Times, counts: Sequence[int]) -> dict[str, list[float]]:
    """Return a run's samples for each count of solves, and those of a repeated solve."""
    samples = {f"total {count}": [_total(times, count) for times in repeats] for count in counts}
    return samples | {"repeated": [recent_time(times) for times in repeats]}


def _best_total(peers: Sequence[Times], count: int) -> float:
    return min((_total(repeats[0], count) for repeats in peers), default=math.inf)


def _is_far_behind(repeats: Times, peers: Sequence[Times], counts: Sequence[int]) -> bool:
    return all(_total(repeats[0], count) > FAR_BEHIND * _best_total(peers, count) for count in counts)


def compare(solvers: Mapping[str, Solver], counts: Sequence[int]) -> list[Run]:
    """Run each solver in turn, and again ours and the peers that are near the best at one of the counts of solves."""
    if SETTINGS.profile is not None:
        solvers = {FAST: solvers[FAST]}
    times: dict[str, Times] = {label: [] for label in solvers}
    runs: dict[str, Run] = {}
    spent = 0.0
    for repeat in range(REPEATS):
        for label, solver in solvers.items():
            peers = [times[peer] for peer, run in runs.items() if peer not in (label, FAST) and run.converged]
            if repeat > 0 and not runs[label].converged:
                continue
            if label == FAST:
                latest = solve_times(solver, OUR_SECONDS, counts[-1])
            elif repeat == 0:
                latest = solve_times(solver, PEER_SECONDS, counts[-1], limit=_best_total(peers, 1))
            elif _is_far_behind(times[label], peers, counts):
                continue
            else:
                latest = solve_times(solver, PEER_SECONDS, counts[-1])
            runs[label] = solver.finish()
            times[label].append(latest)
            spent += sum(latest)
        if is_enough(repeat + 1, spent):
            break

    for label, run in runs.items():
        run.samples = total_samples(times[label], counts)
        run.extra["solves_done"] = min(map(len, times[label]))
    return list(runs.values())
