"""Fit models to cumulants and to series."""
