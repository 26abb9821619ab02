"""Numerical methods that know no particular law or model."""
