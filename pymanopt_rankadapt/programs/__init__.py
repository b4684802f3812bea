"""The data of a semidefinite program, and its linear algebra."""
