"""The Python contexts of the PETSc types: life cycle, options and view."""
