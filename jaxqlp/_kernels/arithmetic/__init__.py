"""Products, sums, scaling, signs and random numbers that are accurate at any size."""
