"""Linear algebra and linear programming for the native solvers."""
