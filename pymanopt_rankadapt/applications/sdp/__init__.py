"""Semidefinite programs: their data, their method of multipliers, their verdict."""
