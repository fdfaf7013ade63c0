"""What the solvers ask of a convex set."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

from skcara._hulls.folding import Folding
from skcara._hulls.scaling import Scaling
from skcara._hulls.terms import Terms
from skcara._numba.atoms import StoredAtoms
from skcara._typing import Array, Floats, Ints, Matrix

if TYPE_CHECKING:
    from skcara._hulls.dictionary import Dictionary


class Pricing(NamedTuple):
    """The oracle's answer for each direction.

    `best` is the atom with the least score ⟨direction, atom⟩. A large dictionary also gives a
    `shortlist` of atoms with low scores, padded with -1; other hulls give it no columns.
    """

    best: Ints
    shortlist: Ints


class Hull(Protocol):
    """A convex set. Its methods work in `frame`, but lengths come back in data units.

    Feature weights that all targets share are part of the scaling, and so of every length.
    """

    scaling: Scaling
    n_features: int
    is_listed: bool  # Whether all atoms are known beforehand.
    folding: Folding | None  # How targets come down to `n_features`, if they have more.

    @property
    def atoms(self) -> StoredAtoms:
        """The atoms that the indices returned so far refer to."""

    @property
    def largest_face(self) -> int:
        """The most atoms that can be affinely independent."""

    def listed(self, option: str) -> "Dictionary":
        """Return the hull as a list of atoms, or refuse the option that needs one."""

    def known_atoms(self) -> tuple[Matrix, Floats]:
        """Return the same atoms as a matrix, and their squared lengths."""

    def radius(self, p: float) -> float: ...

    def radii(self, stretch: Floats, p: float) -> Floats:
        """Return the radius once the features are multiplied by each row of `stretch`."""

    def diameter(self, p: float) -> float: ...

    def for_block(self) -> "Hull":
        """Return the same set, in a form that one thread may use while others run."""

    def lowest(self, directions: Floats, terms: Terms) -> Pricing:
        """Call the linear oracle, for one target in each row."""

    def nearest(self, points: Floats, p: float, terms: Terms) -> Ints:
        """Return the nearest atom to each point, or the best start that the set can offer."""

    def export(self, indices: Array) -> tuple[Array, list[bytes]]:
        """Return a block's indices with the vertices that they refer to, if only it knows them."""

    def result_atoms(self, vertices: list[bytes]) -> Matrix:
        """Return the atoms of a result, given the vertices that all blocks exported."""
