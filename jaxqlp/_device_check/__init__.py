"""Checks every function on the device that JAX finds, against float64 on the host."""
