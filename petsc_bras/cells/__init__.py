"""The method as the paper writes it, in plain NumPy and PETSc."""
