"""Convex sets as the solvers see them: numbered atoms in scaled units, with a linear oracle.

A `Dictionary` lists its atoms. An `OracleHull` numbers a domain's vertices as it meets them.
Feature weights that all targets share are part of the scaling, and so of every length.
"""

from collections.abc import Iterator
from typing import Protocol

from skcara._hulls.dictionary import Dictionary
from skcara._hulls.folding import Folding
from skcara._hulls.oracle import OracleHull
from skcara._hulls.per_target import PerTarget
from skcara._hulls.pricing import Pricing
from skcara._hulls.scaling import Scaling, feature_scale_of
from skcara._numba.atoms import StoredAtoms
from skcara._typing import Array, Floats, Ints, Matrix


class Hull(Protocol):
    """What a solver may ask of a convex set. `Dictionary` documents each method."""

    scaling: Scaling
    n_features: int
    n_atoms: int  # For a domain, more than any limit.
    largest_face: int  # The most atoms that any point needs.
    is_polytope: bool  # Whether a fully-corrective method can end on the optimum itself.
    is_listed: bool  # Whether all atoms are known, so that a search of them is a proof.
    oracle_rows: int  # How many directions one call of the oracle should get.
    oracle_bytes: int  # The memory that it takes for each.

    # The oracle, and the geometry.
    def lowest(self, directions: Floats, per_target: PerTarget) -> Pricing: ...
    def nearest(self, points: Floats, p: float, per_target: PerTarget) -> Ints: ...
    def radius(self, p: float) -> float: ...
    def radii(self, feature_scale: Floats, p: float) -> Floats: ...
    def diameter(self, p: float) -> float: ...

    # The atoms, from the start of a block to the result.
    @property
    def atoms(self) -> StoredAtoms: ...  # A domain's grow with each call of the oracle.
    def for_block(self) -> "Hull": ...
    def known_atoms(self) -> tuple[Matrix, Floats]: ...
    def dense_rows(self, atoms: Ints) -> Floats: ...
    def export(self, indices: Array) -> tuple[Array, list[bytes]]: ...
    def result_atoms(self, vertices: list[bytes]) -> Matrix: ...

    # Shortcuts. A hull that lacks one answers None or False.
    folding: Folding | None
    peels: bool

    @property
    def columns32(self) -> Array | None: ...
    @property
    def duplicates(self) -> tuple[Ints, Ints] | None: ...
    def peel(self, point: Floats) -> Iterator[tuple[float, int]]: ...
    def offers_gram(self, memory: int) -> bool: ...
    def as_dictionary(self) -> Dictionary: ...
