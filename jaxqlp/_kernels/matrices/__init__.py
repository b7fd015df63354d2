"""Dense, sparse, centered and matrix-free matrices behind one interface."""
