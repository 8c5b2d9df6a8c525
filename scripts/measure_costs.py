"""Measure the constants of the cost model. See --help."""

from petsc_bras.cli.main import run

run("measure_costs")
