"""The iterations, and all estimates of eigenvalues."""
