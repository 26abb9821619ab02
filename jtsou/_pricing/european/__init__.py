"""European options, by transforms."""
