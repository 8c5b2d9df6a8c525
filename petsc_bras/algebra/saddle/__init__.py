"""Block systems: Schur complements and Gram factors."""
