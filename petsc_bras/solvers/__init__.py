"""Layer 4: the Python contexts of the PETSc types: life cycle, options and view."""
