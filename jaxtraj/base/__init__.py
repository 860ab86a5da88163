"""Helpers for pytrees and options. They know nothing of problems, and load no library but JAX."""
