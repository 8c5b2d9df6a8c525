"""A mass matrix and a mixed system that are large enough for the selector to have a choice."""

import numpy as np
import pytest

from darcy import Darcy
from helpers import SOLVERS, Problem, close, random, random_spd, solve

#: These tests are about BRAS and the factor. A coarse space would solve the slow grids at once.
FAST = SOLVERS["fast"] | {"pc_bras_coarse": "never"}
HYBRID = {"ksp_type": "preonly", "pc_type": "bras_hybridization", "trace_ksp_rtol": 1e-11}


class Grid(Problem):
    """Rectangles with `width` DOFs at each vertex and one inside. A small `gap` makes the iteration slow."""

    @classmethod
    def of(cls, n, width=1, gap=1e-3, **more):
        nodes, rng = np.arange((n + 1) ** 2).reshape(n + 1, n + 1), np.random.default_rng(0)
        corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[:-1, 1:], nodes[1:, 1:]], -1).reshape(-1, 4)
        dofs = np.column_stack(
            [(corners[..., None] * width + np.arange(width)).reshape(n * n, -1), nodes.size * width + np.arange(n * n)]
        )
        soft = np.eye(4 * width + 1) - (1 - gap) / (4 * width + 1)
        return cls(
            soft @ random_spd(rng, n * n, 4 * width + 1) @ soft + gap * np.eye(4 * width + 1), dofs, (0, 5), **more
        )

    reference = Darcy.reference


def check(ksp, problem):
    """Solve for a load that is unrelated to the solver's earlier ones, and return the iterations."""
    seed = ksp.getAttr("solves") or 0
    ksp.setAttr("solves", seed + 1)
    expected = random(np.random.default_rng(seed), problem.size)
    assert close(solve(ksp, problem.reference()[0] @ expected), expected, 1e-7)
    return ksp.pc.getPythonContext().trace_ksp.its if ksp.getType() == "preonly" else ksp.its


both = pytest.mark.parametrize(
    ("make", "options"), [(lambda: Grid.of(16), FAST), (lambda: Darcy.grid(14, 14), HYBRID)], ids=["mass", "hybrid"]
)
