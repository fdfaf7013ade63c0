"""The seam between the solvers and their objectives."""

from typing import Any

from skcara._numba.jit import seam
from skcara._typing import Floats


@seam
def gradient(objective: Any, residual: Floats, dual: Floats) -> None:
    """Write the gradient's direction, with ‖dual‖_q = 1, and return its length.

    The direction alone is what the oracle needs, and is the vector that proves a lower bound.
    """


@seam
def curvature(objective: Any, direction: Floats) -> None:
    """Return L‖direction‖², in the norm in which the objective is L-smooth."""


@seam
def at_step(objective: Any, step: int, smoothing: float) -> None:
    """Return the objective in force after this many steps, with this share of a fixed beta."""
