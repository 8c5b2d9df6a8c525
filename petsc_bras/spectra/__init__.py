"""Layer 2: tools that tell how well BRAS suits an operator or a mesh."""
