"""`petsc-bras run` and `advise`, up to the moment when the program starts PETSc.

Importing `petsc_bras` would start it too early, so `scripts/bin/petsc-bras` loads this folder under a name of its own,
and it needs only the standard library.
"""
