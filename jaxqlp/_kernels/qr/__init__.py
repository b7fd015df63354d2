"""The QR factorizations and their derivatives."""
