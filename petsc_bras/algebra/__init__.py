"""The mathematics, on arrays and PETSc matrices."""
