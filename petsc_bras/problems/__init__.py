"""Layer 2: model problems, which need Firedrake."""
