"""Numerical building blocks that know nothing of tempered stable laws or of finance."""
