"""Whole solves. Start with pipeline.py, which shows the stages, and selector.py, which chooses the preconditioner."""
