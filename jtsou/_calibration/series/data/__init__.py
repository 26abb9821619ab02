"""A series, its transitions, its clock and its seasons."""
