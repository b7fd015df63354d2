"""Cholesky factorization with random pivots, from few entries of the matrix."""
