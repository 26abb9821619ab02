"""Benchmarks. `python -m benchmarks` runs them all and prints the tables of the manual."""
