"""Arithmetic on a stack of small matrices, and the choice of it under ``vmap``."""
