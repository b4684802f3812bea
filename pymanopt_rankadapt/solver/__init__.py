"""The loop that every optimizer runs, its state, and its solvers at a fixed rank."""
