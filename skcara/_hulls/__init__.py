"""Dictionaries and domains as the solvers see them: numbered atoms in a frame of unit size."""

from skcara._hulls.base import Hull, Pricing
from skcara._hulls.dictionary import Dictionary
from skcara._hulls.oracle import OracleHull

__all__ = ["Dictionary", "Hull", "OracleHull", "Pricing"]
