"""SVD, eigenpairs and PCA to a tolerance."""
