"""Convex sets that are known through a linear oracle, not through a list of atoms.

`skcara.approximate` and `skcara.project` take any of them in place of the atoms `V`, and so
they do any object that follows the `Domain` protocol.
"""

from skcara._validation.public import publish as _publish
from skcara.domains._balls import LpBall, NuclearBall
from skcara.domains._base import Domain
from skcara.domains._birkhoff import BirkhoffPolytope
from skcara.domains._box import Box, Simplex
from skcara.domains._paths import PathPolytope
from skcara.domains._polytope import Polytope

__all__ = [
    "BirkhoffPolytope",
    "Box",
    "Domain",
    "LpBall",
    "NuclearBall",
    "PathPolytope",
    "Polytope",
    "Simplex",
]

_publish(globals())
