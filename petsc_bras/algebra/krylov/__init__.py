"""All estimates of eigenvalues."""
