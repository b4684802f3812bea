"""The outer loop, the state of a run, and the checks behind its status."""
