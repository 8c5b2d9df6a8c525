"""Compare the diagonal and BRAS on the anisotropic biharmonic system. See --help."""

from petsc_bras.cli.main import run

run("biharmonic")
