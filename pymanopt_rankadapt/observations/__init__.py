"""Observed entries: reading them, and the passes over them."""
