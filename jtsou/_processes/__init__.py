"""Ornstein-Uhlenbeck processes: models, their transition laws, and paths."""
