"""Convex sets as the solvers see them: numbered atoms in scaled units, with a linear oracle.

A `Dictionary` lists its atoms. An `OracleHull` numbers a domain's vertices as it meets them. Both
have `scaling`, `atoms`, `radius`, the oracle `lowest`, and `nearest`. Feature weights that all
targets share are part of the scaling, and so of every length.
"""

from skcara._hulls.dictionary import Dictionary
from skcara._hulls.oracle import OracleHull

Hull = Dictionary | OracleHull

__all__ = ["Dictionary", "Hull", "OracleHull"]
