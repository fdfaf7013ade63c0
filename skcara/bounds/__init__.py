"""How many atoms an accuracy takes: the bounds of Combettes and Pokutta, as numbers.

Theorems are numbered as in "Revisiting the Approximate Carathéodory Problem via the Frank-Wolfe
Algorithm", arXiv:1911.04415. An upper bound is one more than the number of steps after which a
theorem proves the accuracy, since the start is an atom and each step adds at most one.

For a target in the set, accuracy means ``error <= eps``. For a target at a distance ``dist``
from it, it means ``error² - dist² <= eps²`` if 2 ≤ p < ∞, and ``error - dist <= eps`` otherwise.
"""

from skcara.bounds._faster import (
    interior,
    strongly_convex,
    strongly_convex_projection,
    uniformly_convex,
    uniformly_convex_projection,
)
from skcara.bounds._general import (
    general,
    hadamard_lower,
    hcgs,
    max_cardinality,
    nep,
    nonsmooth,
    sampling,
)

__all__ = [
    "general",
    "hadamard_lower",
    "hcgs",
    "interior",
    "max_cardinality",
    "nep",
    "nonsmooth",
    "sampling",
    "strongly_convex",
    "strongly_convex_projection",
    "uniformly_convex",
    "uniformly_convex_projection",
]
