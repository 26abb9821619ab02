"""The log density of each step, for one factor and for two."""
