"""A direct factor of a reduced system: each rank eliminates what is its own, and PETSc factorises the rest."""
