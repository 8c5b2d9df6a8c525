"""Layer 7: the compiled libraries and their bindings."""
