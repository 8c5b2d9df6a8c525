"""Compare solvers on a mass system. See --help."""

from petsc_bras.cli.main import run

run("mass")
