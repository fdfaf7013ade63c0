"""What the solvers ask of a convex set."""

from typing import NamedTuple, Protocol

from skcara._hulls.frame import Frame
from skcara._kernels.atoms import Atoms
from skcara._typing import Floats, Ints, Matrix


class Pricing(NamedTuple):
    """The oracle's answer for each direction.

    `best` is the atom with the least score ⟨direction, atom⟩. A large dictionary also gives a
    `shortlist` of atoms with low scores, padded with -1; other hulls give it no columns.
    """

    best: Ints
    shortlist: Ints


class Hull(Protocol):
    """A convex set. Its methods work in `frame`, but `radius` and `diameter` are in data units.

    `excluded` names, for each row, an atom that may not be chosen, or is -1.
    """

    frame: Frame
    n_features: int

    @property
    def atoms(self) -> Atoms:
        """The atoms that the indices returned so far refer to."""

    @property
    def largest_face(self) -> int:
        """The most atoms that can be affinely independent."""

    def known_atoms(self) -> tuple[Matrix, Floats]:
        """Return the same atoms as a matrix, and their squared lengths."""

    def radius(self, p: float) -> float: ...

    def diameter(self, p: float) -> float: ...

    def for_block(self) -> "Hull":
        """Return the same set, in a form that one thread may use while others run."""

    def lowest(self, directions: Floats, excluded: Ints) -> Pricing:
        """Call the linear oracle."""

    def nearest(self, points: Floats, p: float, excluded: Ints) -> Ints:
        """Return the nearest atom to each point, or the best start that the set can offer."""
