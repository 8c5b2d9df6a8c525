"""Schur complements, Gram factors and LS-AMG-DD."""
