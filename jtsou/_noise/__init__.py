"""What drives a model: Gaussian noise or tempered stable jumps, with their transforms and tables."""
