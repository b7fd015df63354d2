"""The SVD and the eigenvectors of a stack of small matrices, by Jacobi's rotations."""
