"""The loop for the simplex method."""

from skcara._solvers.simplex.admm import SimplexLoop

__all__ = ["SimplexLoop"]
