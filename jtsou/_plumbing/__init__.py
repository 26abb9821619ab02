"""JAX plumbing: checks, pytrees, derivative rules, and one source for NumPy and JAX."""
