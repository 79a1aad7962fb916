"""Running solvers side by side."""
