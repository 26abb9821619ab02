"""The laws that users hold: tempered stable ones, and what every law shares."""
