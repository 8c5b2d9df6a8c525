"""BRAS approximate mass inverses for PETSc. Importing the package registers its PC and KSP types."""

from .native import plugin as _plugin  # first: it starts PETSc with the command line

# isort: split
from .algebra.fast.assembly import inverse_matrix
from .algebra.krylov.spectrum import extreme_eigenvalues
from .algebra.saddle.gram import inverse_factor, mass_factor, schur_factor
from .algebra.saddle.schur import schur_matrix
from .errors import BrasError
from .frontends.arrays import elements_from_arrays
from .frontends.attached import attach, attach_factor
from .frontends.firedrake.contrast import metric_contrast
from .frontends.forms import elements_from_form
from .solvers.presets import mixed_poisson_options

__version__ = "1.0.0"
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
    "metric_contrast",
    "mixed_poisson_options",
    "schur_factor",
    "schur_matrix",
]

_plugin.register()
