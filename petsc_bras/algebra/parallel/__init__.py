"""Numberings, halos, and the passage between PETSc's objects and arrays."""
