"""A linear system, as the measurements see it."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np


@dataclass(frozen=True)
class System:
    """A bilinear form, a load and boundary conditions. If the load is a form, `source` is its random coefficient."""

    form: Any
    rhs: Any
    bcs: tuple[Any, ...] = ()
    source: Any = None

    @property
    def space(self) -> Any:
        """The function space of the solution."""
        return self.form.arguments()[0].function_space()

    def problem(self, solution: Any) -> Any:
        """Return the variational problem for this function, with a constant Jacobian."""
        return fd.LinearVariationalProblem(self.form, self.rhs, solution, self.bcs, constant_jacobian=True)

    def set_load(self, number: int) -> None:
        """Give the load this member of a seeded sequence of unrelated ones. Fields without a load stay at zero.

        A solver that starts from its earlier solutions would have nothing to do for a load that it has seen before.
        """
        loaded = self.source
        if loaded is None:
            loaded = self.rhs
        for field in loaded.subfunctions:
            values = field.dat.data
            if values.any():
                _fill(values, self.space.comm.rank, number)


def _fill(values: np.ndarray, rank: int, number: int) -> None:
    values[:] = np.random.default_rng([rank, number]).standard_normal(values.shape)


def random_rhs(space: Any, field: int = 0) -> Any:
    """Return a seeded, normally distributed right-hand side in one field, which is zero in the others."""
    rhs = fd.Cofunction(space.dual())
    _fill(rhs.subfunctions[field].dat.data, space.comm.rank, 0)
    return rhs
