"""Direct methods beside the paper's: pivoted Cholesky, and least squares at any rank."""
