"""Reductions: they turn the system of the user into a smaller one, and recover the solution from it."""
