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
    """From the communication study's records on one rank and on several."""
    dim, measured = serial["problem"]["dim"], parallel["dofs"] / ranks_of(parallel)
    for label, method in SOLVERS.items():
        times, run = runs_of(serial)[label]["extra"], runs_of(parallel)[label]
        counts, work = run["extra"], max(times["seconds"] - times["overhead"], 0) / serial["dofs"]
        for ranks in RANKS:
            volume = counts["bytes"] * (DOFS / ranks / measured) ** (1 - 1 / dim)
            parts = {
                "work": times["overhead"] + work * DOFS / ranks,
                "halo": counts["messages"] * machine.latency + volume / machine.bandwidth,
                "reductions": counts["reductions"] * machine.latency * 2 * math.log2(ranks),
            }
            shares = {f"{name} (ms)": 1e3 * run["iterations"] * seconds for name, seconds in parts.items()}
            yield {"method": method, "ranks": ranks, **shares, "solve (ms)": sum(shares.values())}
