"""Layer 5: the mathematics, on arrays and PETSc matrices."""
