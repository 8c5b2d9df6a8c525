"""The element record, errors, numberings and halos, and adapters to PETSc that every other package uses."""
