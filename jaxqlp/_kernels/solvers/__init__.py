"""The solvers that converge to a tolerance, and their derivatives."""
