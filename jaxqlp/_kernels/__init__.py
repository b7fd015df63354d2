"""Numerical building blocks. Every speed trick of the package lives here."""
