"""Contracts with early exercise on simulated paths, by least-squares Monte Carlo."""
