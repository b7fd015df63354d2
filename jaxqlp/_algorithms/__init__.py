"""The algorithms: short and pure, over the kernels."""
