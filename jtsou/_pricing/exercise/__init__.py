"""Swing options and storage, by backward induction on a grid or on paths."""
