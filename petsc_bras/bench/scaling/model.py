"""A cost model of the fast solve on many ranks, from counts on a few. It is a model, not a measurement.

    t = overhead + work n + messages latency + bytes / bandwidth + reductions latency 2 log2(ranks)

is an iteration with n DOFs on each rank. Work and overhead are timed on one rank. The counts are those of the most
ranks measured, with the bytes scaled by the surface of a partition. It leaves out imbalance, noise, and ranks that
share a memory bus, and takes no credit for the overlap of messages with work.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..campaign import ranks_of, runs_of
from ..results import Record

RANKS = (10, 100, 1_000, 10_000)
#: The modelled problem has this many DOFs in all.
DOFS = 10**8
SOLVERS = {"BRAS fast": "CG", "BRAS Chebyshev": "Chebyshev"}


class Machine(NamedTuple):
    """Assumed values for a rank on a cluster's interconnect: seconds, and bytes a second."""

    latency: float = 2e-6
    bandwidth: float = 1e9


def predictions(serial: Record, parallel: Record, machine: Machine) -> Iterator[Record]:
    """Yield a row for each method and rank count, from the communication study on one rank and on several."""
    dim = serial["problem"]["dim"]
    measured_dofs_per_rank = parallel["dofs"] / ranks_of(parallel)
    for label, method in SOLVERS.items():
        times = runs_of(serial)[label]["extra"]
        work_per_dof = max(times["seconds"] - times["overhead"], 0) / serial["dofs"]
        run = runs_of(parallel)[label]
        counts = run["extra"]

        for ranks in RANKS:
            halo_bytes = counts["bytes"] * (DOFS / ranks / measured_dofs_per_rank) ** (1 - 1 / dim)
            seconds_per_iteration = {
                "work": times["overhead"] + work_per_dof * DOFS / ranks,
                "halo": counts["messages"] * machine.latency + halo_bytes / machine.bandwidth,
                "reductions": counts["reductions"] * machine.latency * 2 * math.log2(ranks),
            }
            parts = {f"{name} (ms)": 1e3 * run["iterations"] * time for name, time in seconds_per_iteration.items()}
            yield {"method": method, "ranks": ranks, **parts, "solve (ms)": sum(parts.values())}
