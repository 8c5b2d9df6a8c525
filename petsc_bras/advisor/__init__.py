"""What `petsc-bras run` and `advise` do inside a program that knows nothing of us."""
