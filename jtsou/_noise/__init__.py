"""What drives a model: Gaussian noise or tempered stable jumps, with transforms and tables."""
