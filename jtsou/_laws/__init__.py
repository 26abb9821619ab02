"""Probability laws: the paper's gamma mixtures, and tempered stable laws."""
