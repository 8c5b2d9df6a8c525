"""BRAS with a coarse space, for stiff and singular cells."""
