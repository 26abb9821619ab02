"""Prices of options, swings and storage on a spot that follows a model."""
