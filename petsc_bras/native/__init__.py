"""The compiled libraries and their bindings."""
