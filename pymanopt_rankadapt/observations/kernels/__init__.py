"""Passes over a sparse pattern: compiled by numba if it is there, else in NumPy."""
