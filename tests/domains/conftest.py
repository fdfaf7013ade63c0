"""Small polytopes whose vertices are listed without their oracles."""

from itertools import permutations, product

import numpy as np
import pytest

from skcara.domains import BirkhoffPolytope, Box, LpBall, PathPolytope, Polytope, Simplex

AXES = np.eye(3)
SIGNS = np.array(list(product([-1.0, 1.0], repeat=3)))

# Out of order, with a parallel edge, a dead end, and edges before the source and past the sink.
EDGES = ["bt", "sa", "ab", "sb", "at", "st", "ab", "ax", "rs", "rb", "ty"]
PATHS = [[5], [1, 4], [3, 0], [1, 2, 0], [1, 6, 0]]

LISTED = {
    "l1_ball": lambda: (LpBall(3, 1, radius=2), np.vstack([2 * AXES, -2 * AXES])),
    "linf_ball": lambda: (LpBall(3, np.inf, radius=0.5), SIGNS / 2),
    "simplex": lambda: (Simplex(4), np.eye(4)),
    "box": lambda: (Box([-1, 2, 0], [1, 2, 3]), np.array(list(product([-1.0, 1], [2], [0, 3])))),
    "birkhoff": lambda: (BirkhoffPolytope(3), np.reshape(list(permutations(AXES)), (6, 9))),
    "paths": lambda: (
        PathPolytope(EDGES, "s", "t"),
        np.array([np.eye(len(EDGES))[path].sum(axis=0) for path in PATHS]),
    ),
    # Four faces meet in each vertex of an octahedron, so every vertex is degenerate.
    "octahedron": lambda: (Polytope(SIGNS, np.ones(8)), np.vstack([AXES, -AXES])),
}


@pytest.fixture(params=LISTED, scope="session")
def listed(request):
    """A domain, and all of its vertices."""
    return LISTED[request.param]()
