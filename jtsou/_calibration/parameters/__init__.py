"""The coordinates that a search moves in, and where it starts."""
