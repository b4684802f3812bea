"""Linear algebra: operators, thin factorizations, Krylov methods and L-BFGS."""
