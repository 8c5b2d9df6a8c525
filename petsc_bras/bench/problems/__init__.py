"""Model problems, which need Firedrake."""
