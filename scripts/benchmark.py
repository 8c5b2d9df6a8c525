"""Run the benchmarks. See --help."""

from petsc_bras.cli.main import run

run("benchmark")
