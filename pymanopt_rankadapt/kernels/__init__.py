"""Passes over a sparse pattern: compiled by LLVM if it is there, else in NumPy."""
