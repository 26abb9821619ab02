"""Fit a model to a series, or to the cumulants of a step."""
