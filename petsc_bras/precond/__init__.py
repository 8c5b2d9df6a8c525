"""Preconditioners of a reduced system, behind one interface."""
