"""BRAS (broken-space additive Schwarz) approximate mass inverses for PETSc.

Importing the package registers its PC and KSP types, which are then chosen by PETSc options such as
``-ksp_type bras -pc_type bras``. The solvers need the element matrices of their operator. They find those of a
Firedrake solver or a DMPlex by themselves; otherwise, see `attach`.
"""

# This import comes first, because it starts PETSc with the command line.
from .native import plugin as _plugin

# isort: split
from .cells.fast.assembly import inverse_matrix
from .core.errors import BrasError
from .core.spectrum import extreme_eigenvalues
from .frontends.arrays import elements_from_arrays
from .frontends.attached import attach, attach_factor, matrix_free
from .frontends.firedrake.contrast import metric_contrast
from .frontends.forms import elements_from_form
from .schur.complement import schur_matrix
from .schur.gram import inverse_factor, mass_factor, schur_factor
from .solvers.presets import mixed_poisson_options
from .version import VERSION

__version__ = VERSION
__all__ = [
    "BrasError",
    "attach",
    "attach_factor",
    "elements_from_arrays",
    "elements_from_form",
    "extreme_eigenvalues",
    "inverse_factor",
    "inverse_matrix",
    "mass_factor",
    "matrix_free",
    "metric_contrast",
    "mixed_poisson_options",
    "schur_factor",
    "schur_matrix",
]

_plugin.register()


def __getattr__(name: str) -> type:
    """Return `LinearProblem` on demand. It imports DOLFINx, so it is not loaded earlier, nor by `import *`."""
    if name != "LinearProblem":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    from .solvers.linear_problem import LinearProblem

    return LinearProblem
