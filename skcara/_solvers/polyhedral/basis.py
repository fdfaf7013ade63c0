"""The basis of the simplex method for p = 1 and p = ∞, as small as the support.

The variables are a height t, at position 0, and then the weights. As many constraints as
variables hold with equality, which fixes a vertex. Row c of `edges` is the change in the variables
that raises constraint c by 1 and leaves the others alone: the inverse of the basis, transposed.
"""

from typing import NamedTuple

from skcara._numba.atoms import Atoms, atom_entry
from skcara._numba.jit import inline, routine
from skcara._numba.vectors import add_scaled, dot, fill, set_scaled
from skcara._typing import Floats, Ints

# A constraint is a feature i ≥ 0, for residual[i] = sides[i] · t, or one of these.
UNIT_SUM = -1
ZERO_HEIGHT = -2
HELD = -3  # A weight stays where it is. This is how an atom joins: it is released at once.


class Basis(NamedTuple):
    """With `size` atoms, the first `size + 1` variables and constraints are in use."""

    support: Ints
    values: Floats
    constraints: Ints
    edges: Floats
    # For p = ∞, the sign of each feature that is a constraint, and 0 for the others.
    # For p = 1, the sign of each feature that is not a constraint, and 0 for those that are.
    sides: Floats


@inline
def reset(basis: Basis) -> None:
    """Keep the first atom alone, with a height of zero."""
    basis.constraints[0], basis.constraints[1] = ZERO_HEIGHT, UNIT_SUM
    basis.edges[0, 0], basis.edges[0, 1] = 1.0, 0.0
    basis.edges[1, 0], basis.edges[1, 1] = 0.0, 1.0


@routine
def hold_atom(atoms: Atoms, basis: Basis, size: int) -> None:
    """Border the basis with the atom at position `size`, held at its weight."""
    count, edges = size + 1, basis.edges
    fill(0.0, edges[count], count)
    for c in range(count):
        constraint = basis.constraints[c]
        if constraint >= 0:
            entry = atom_entry(atoms, basis.support[size], constraint)
            add_scaled(-entry, edges[c], edges[count], count)
        elif constraint == UNIT_SUM:
            add_scaled(-1.0, edges[c], edges[count], count)
        edges[c, count] = 0.0
    edges[count, count], basis.constraints[count] = 1.0, HELD


@routine
def replace_constraint(basis: Basis, size: int, at: int, constraint: int, normal: Floats) -> None:
    """Put a constraint with these coefficients in the place of constraint `at`."""
    count, edges = size + 1, basis.edges
    set_scaled(1 / dot(normal, edges[at], count), edges[at], edges[at], count)
    for c in range(count):
        if c != at:
            add_scaled(-dot(normal, edges[c], count), edges[at], edges[c], count)
    basis.constraints[at] = constraint


@inline
def remove_atom(basis: Basis, size: int, variable: int, at: int) -> None:
    """Delete a weight and constraint `at`, which holds it. The last of each fills the gap."""
    basis.constraints[at] = basis.constraints[size]
    set_scaled(1.0, basis.edges[size], basis.edges[at], size + 1)
    for c in range(size):
        basis.edges[c, variable] = basis.edges[c, size]
    basis.support[variable - 1], basis.values[variable] = (
        basis.support[size - 1],
        basis.values[size],
    )
