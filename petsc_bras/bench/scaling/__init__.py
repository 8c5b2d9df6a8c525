"""Parallel scaling: measurements, a cost model, and the report."""
