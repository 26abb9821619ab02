"""The models that users hold, what each offers, and the laws of their steps."""
