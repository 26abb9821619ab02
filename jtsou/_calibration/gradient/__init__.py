"""Calibration by any loss: `unconstrain` for a user's own optimiser, and `calibrate`."""
