"""Sparse convex combinations in any ℓp norm, with a proof on every answer."""

__version__ = "0.1.0"
