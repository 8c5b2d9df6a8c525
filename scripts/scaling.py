"""Measure, plot and model parallel scaling. See --help."""

from petsc_bras.cli.main import run

run("scaling")
