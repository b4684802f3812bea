"""Thin factors, and the partial SVD of an operator."""
