"""Contracts with early exercise: swing options and storage, by backward induction on a grid or paths."""
