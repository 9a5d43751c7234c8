"""Sparse linear algebra for the native solvers."""
