"""The benchmarks: what is measured, on which cases, and the tables."""
