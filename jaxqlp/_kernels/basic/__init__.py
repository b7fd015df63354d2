"""Products, random numbers, scaling, control flow and the small LAPACK calls."""
