"""Test matrices, and the steps that build a basis from them."""
