"""The convex relaxation that bounds a node of the exact search.

It is the distance to the hull of all atoms that the node may still use. One tableau follows the
search from node to node, so a bound takes only a few moves. It may drift, since its weights only
suggest a certificate, which is then made from the rows of M themselves.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._numba.vectors import add_scaled, fill
from skcara._sparsify.quadratic import WORK_PER_PAUSE, Quadratic, write_row
from skcara._sparsify.sweep import (
    LEAST_SCHUR,
    Tableau,
    add,
    best_entrant,
    clear,
    drop,
    most_negative,
    value_of,
)
from skcara._sparsify.tree import Tree
from skcara._typing import Floats


class Relaxation(NamedTuple):
    tableau: Tableau
    floors: Floats  # Infinite for an atom that is closed.
    scores: Floats

    @classmethod
    def empty(cls, room: int, width: int) -> "Relaxation":
        """Make room for more atoms than the tree has. A bound that needs still more is given up."""
        return cls(Tableau.empty(2 * room + 16, width), np.empty(width), np.empty(width))


@routine
def is_out_of_reach(relaxation: Relaxation, model: Quadratic, tree: Tree, squared: float) -> bool:
    """Whether all blends of the node's open atoms are proved to have a greater squared error."""
    tableau, floors, header = relaxation.tableau, relaxation.floors, model.header[0]
    n, depth, least_pivot = header.width, tree.cursor[0].depth, LEAST_SCHUR * header.lift
    slopes, enough = tree.slopes[depth], 1 / (squared + header.lift)
    for j in range(n):
        floors[j] = least_pivot if slopes[j] > -math.inf else math.inf
    for i in range(depth):
        floors[tree.places[i]] = least_pivot
    for _ in range(4 * len(tableau.places)):
        size, leaving = tableau.size[0], most_negative(tableau)
        header.spent += 2 * n
        for i in range(size):
            leaving = i if floors[tableau.places[i]] == math.inf else leaving
        if leaving >= 0:
            drop(tableau, n, leaving)
        elif value_of(tableau) >= enough or size + 1 == len(tableau.places):
            return False
        else:
            entering, gain = best_entrant(tableau, n, -1, floors)
            if entering < 0 or gain < LEAST_SCHUR * (enough - value_of(tableau)):
                if size and _least_squared_error(relaxation, model) > squared:
                    return True
                break
            write_row(model, entering, tableau.table[size])
            add(tableau, n, entering)
        header.spent += 2 * (size + 2) * (n + 16)
        if header.spent >= WORK_PER_PAUSE:
            return False
    clear(tableau, n, model.diagonal)  # It has cycled, or drifted.
    return False


@inline
def _least_squared_error(relaxation: Relaxation, model: Quadratic) -> float:
    """Return the bound 2 min ⟨r, atom − x⟩ − ‖r‖² from the tableau's residual r."""
    tableau, floors, scores = relaxation
    header, size, value = model.header[0], tableau.size[0], value_of(tableau)
    fill(0.0, scores, header.width)
    for i in range(size):
        place, row = tableau.places[i], tableau.table[size]
        write_row(model, place, row)
        add_scaled(tableau.slopes[place] / value, row, scores, header.width)
    level, lowest = 0.0, math.inf
    for i in range(size):
        level += tableau.slopes[tableau.places[i]] / value * scores[tableau.places[i]]
    for j in range(header.width):
        lowest = min(lowest, scores[j] if floors[j] < math.inf else math.inf)
    header.spent += (2 * size + 4) * header.width
    return 2 * lowest - level - header.lift
