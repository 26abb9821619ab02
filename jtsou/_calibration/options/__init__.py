"""Fit a model to option quotes."""
