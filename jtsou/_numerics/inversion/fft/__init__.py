"""Tabulate a law from its characteristic exponent, by FFTs and with no adaptive loop."""
