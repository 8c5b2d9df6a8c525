"""A linear system, as the measurements see it."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np


@dataclass(frozen=True)
class System:
    form: Any
    rhs: Any
    bcs: tuple[Any, ...] = ()

    @property
    def space(self) -> Any:
        return self.form.arguments()[0].function_space()


def random_rhs(space: Any, field: int = 0) -> Any:
    """A seeded, normally distributed right-hand side in one field, and zero in the others."""
    rhs = fd.Cofunction(space.dual())
    values = rhs.subfunctions[field].dat.data
    values[:] = np.random.default_rng(space.comm.rank).standard_normal(values.shape)
    return rhs
