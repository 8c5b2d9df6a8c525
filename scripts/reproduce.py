"""Repeat the experiments of the paper. See --help."""

from petsc_bras.cli.main import run

run("reproduce")
