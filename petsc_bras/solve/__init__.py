"""Whole solves: reduce, solve the reduced system, recover, check and refine. Read refinement.py first."""
