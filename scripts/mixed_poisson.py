"""Compare solvers on mixed Poisson. See --help."""

from petsc_bras.cli.main import run

run("mixed_poisson")
