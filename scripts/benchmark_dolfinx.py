"""Run the benchmark of mass solves in DOLFINx. See --help."""

from petsc_bras.cli.main import run

run("benchmark_dolfinx")
