"""Replay the recorded loads of a time loop through several solvers. Collective on the world.

The time includes the assembly of the matrix and the set-up, but not the making of loads.
"""

import dataclasses
import math
import statistics
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from . import memory
from .repeats import SETTINGS, is_enough, timed
from .runs import FAST, Options, Run, has_factorised, iterating, reason_of, relative_residual, set_up

COMM = MPI.COMM_WORLD
REPEATS = 3
#: The tolerance of each solve, relative to its load, in the norm of the true residual.
RTOL = 1e-8
#: A true residual this many times the tolerance is a failure, whatever the solver says.
RESIDUAL_SLACK = 2
#: The true residual is computed after one solve in this many, and after the last. It is no multiple of SSPRK3's stages.
CHECK_EVERY = 10
#: A peer that has not lost yet does so many solves. If it stops early, the last half as many give its pace.
FEWEST_SOLVES = 32
#: An iterative peer stops once it would lose to another peer even if its remaining solves were this many times as fast.
ACCELERATION = 2
#: A peer that is this many times behind another is not run again.
FAR_BEHIND = 1.3
#: A result file holds the elapsed time after one solve in this many.
ELAPSED_EVERY = 5


class Recording(Protocol):
    """A time loop's system and loads, in Firedrake or in DOLFINx."""

    @property
    def matrix(self) -> PETSc.Mat:
        """The assembled matrix, which checks each solver's solutions."""

    @property
    def loads(self) -> Sequence[np.ndarray]:
        """This rank's part of each load."""

    def new_ksp(self, options: Options, prefix: str) -> AbstractContextManager[PETSc.KSP]:
        """Yield a KSP without an operator, and destroy it afterwards."""

    def assemble(self, options: Options) -> PETSc.Mat:
        """Return a new matrix, of the type that a solver's parameters ask for."""


@dataclass
class Replay:
    """One solver's pass through a recording, which may have stopped early. Times are in seconds."""

    assembly: float = 0.0
    setup: float = 0.0
    #: Of each solve that was done.
    times: list[float] = dataclasses.field(default_factory=list)
    iterations: list[int] = dataclasses.field(default_factory=list)
    #: The largest of the true relative residuals that were computed.
    residual: float = 0.0
    converged: bool = True
    reason: str = ""
    factorised: bool = False
    peak_mb: float = math.nan

    def total(self, solves: int, acceleration: float = 1) -> float:
        """Return the time to the end of so many solves. The rest take the recent mean over `acceleration`."""
        recent = statistics.fmean(self.times[-FEWEST_SOLVES // 2 :])
        remaining = max(solves - len(self.times), 0)
        return self.assembly + self.setup + sum(self.times[:solves]) + remaining * recent / acceleration


def _can_stop(ksp: PETSc.KSP, done: Replay, solves: int, limit: float) -> bool:
    """Return whether a peer has done enough: it is a kept factor, or it cannot meet the limit."""
    if len(done.times) < FEWEST_SOLVES:
        return len(done.times) > 1 and done.total(len(done.times)) > limit
    return ksp.getType() == "preonly" or done.total(solves, ACCELERATION) > limit


def replay(recording: Recording, options: Options, *, limit: float = math.inf, prefix: str = "") -> Replay:
    """Set up a new solver, and solve for each load in turn.

    Parameters
    ----------
    recording
        The system and its loads.
    options
        The solver's parameters. Ours does every solve, and a peer may stop early.
    limit
        The total seconds of the best peer so far.
    prefix
        The solver's prefix. With none, options on the command line take precedence over its own.
    """
    solves = len(recording.loads)
    is_ours = options["pc_type"].startswith("bras")
    x, b = recording.matrix.createVecs()
    x.set(0)
    b.set(0)
    done = Replay()

    with recording.new_ksp(options, prefix) as ksp:
        peak = memory.Peak(COMM)
        matrix, done.assembly = timed(COMM, lambda: recording.assemble(options))
        ksp.setOperators(matrix)
        _, done.setup = timed(COMM, lambda: set_up(ksp))

        for number, load in enumerate(recording.loads):
            b.array[:] = load
            _, seconds = timed(COMM, lambda: ksp.solve(b, x))
            done.times.append(seconds)
            done.iterations.append(iterating(ksp).its)
            if number % CHECK_EVERY == 0 or number == solves - 1:
                done.residual = float(np.maximum(done.residual, relative_residual(recording.matrix, x, b)))
            if not ksp.is_converged:
                break
            if not is_ours and _can_stop(ksp, done, solves, limit):
                break

        done.peak_mb = peak.megabytes()
        done.converged = ksp.is_converged
        done.reason = reason_of(ksp)
        done.factorised = is_ours and has_factorised(ksp)
    matrix.destroy()

    target = PETSc.Options(prefix).getReal("ksp_rtol", RTOL)
    if done.converged and not done.residual <= RESIDUAL_SLACK * target:
        done.converged = False
        done.reason = "TRUE_RESIDUAL_TOO_LARGE"
    return done


def _elapsed(done: Replay) -> list[float]:
    """Return the seconds to the end of the set-up, and to the end of every ELAPSED_EVERY solves that were done."""
    return [round(done.total(count), 5) for count in range(0, len(done.times) + 1, ELAPSED_EVERY)]


def _summarise(label: str, options: Options, replays: Sequence[Replay], solves: int) -> Run:
    """Return a solver's row of the result file. Its `solve_seconds` are those of all the solves together."""
    last = replays[-1]
    totals = [done.total(solves) for done in replays]
    median = replays[totals.index(statistics.median_low(totals))]
    setup = statistics.median(done.assembly + done.setup for done in replays)
    extra = {
        "iterations_per_solve": statistics.fmean(last.iterations),
        "peak_mb": max(done.peak_mb for done in replays),
        "solves_done": min(len(done.times) for done in replays),
    }
    if label == FAST:
        extra["factorised"] = last.factorised
    return Run(
        solver=label,
        iterations=last.iterations[-1],
        assembly_seconds=statistics.median(done.assembly for done in replays),
        setup_seconds=setup,
        solve_seconds=statistics.median(totals) - setup,
        true_residual=last.residual,
        converged=last.converged,
        reason=last.reason,
        options=options,
        extra=extra,
        samples={f"total {solves}": totals, "elapsed": _elapsed(median)},
    )


def compare(recording: Recording, solvers: dict[str, Options], repeats: int = REPEATS) -> list[Run]:
    """Replay a recording through each solver in turn, and again through ours and the peers that are near the best."""
    solves = len(recording.loads)
    if SETTINGS.profile is not None:
        solvers = {FAST: solvers[FAST]}
    replays: dict[str, list[Replay]] = {label: [] for label in solvers}
    spent = 0.0
    for repeat in range(repeats):
        for label, options in solvers.items():
            others = [done[0] for peer, done in replays.items() if done and peer not in (label, FAST)]
            best = min((done.total(solves) for done in others if done.converged), default=math.inf)
            if repeat > 0:
                first = replays[label][0]
                if not first.converged or (label != FAST and first.total(solves) > FAR_BEHIND * best):
                    continue
            done = replay(recording, options, limit=best)
            replays[label].append(done)
            spent += done.total(len(done.times))
        if is_enough(repeat + 1, spent):
            break
    return [_summarise(label, solvers[label], done, solves) for label, done in replays.items()]
