"""The ADMM fallback for large supports at p = 1 and p = ∞, on which the simplex method is slow.

The simplex method's duals jump between the corners of a ball, and a domain answers each with a new,
far vertex. Euclidean steps choose better atoms, and they alone reach a target that is inside. For
one outside, the alternating direction method of multipliers (Boyd et al., 2011) moves the point
that they project, each time that its projection is nearly found, until that projection is also the
nearest point in ℓp.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import add_scaled, compiled, dot, set_scaled
from skcara._numba.atoms import Atoms, atom_dot, seen_by, set_residual
from skcara._objectives import Envelope, conjugate, gradient, norm, normalise
from skcara._solvers.block import Block
from skcara._solvers.newton import Newton
from skcara._solvers.rule import NO_ATOM, Iterates, Rule
from skcara._solvers.stopping import Goal
from skcara._typing import Floats, Ints

# A projection is nearly found once its bound is within this share of its error.
_NEARLY = 0.02
# The envelope's beta, as a share of the ℓq norm of the first such residual. Set by trial.
_BETA_SHARE = 0.2


class _ADMMState(NamedTuple):
    aims: Floats  # The points that are being projected.
    aim_residuals: Floats  # The residuals to those.
    multipliers: Floats
    beta: Floats  # Zero until the target is known to be outside.
    scratch: Floats


class ADMM(Rule):
    """Euclidean steps towards a shifted target, the `aim`, judged in the true norm."""

    corrective = False  # Its corrections are optimal for the aim, not for the target.

    def __init__(self, block: Block, goal: Goal, iterates: Iterates, p: float) -> None:
        super().__init__(block, goal, iterates, p)
        self.euclidean = Newton(block, goal, iterates, 2.0)
        aim_residuals, multipliers = np.zeros((2, *iterates.targets.shape))
        beta, scratch = np.zeros(self.n_rows), np.empty(self.hull.n_features)
        self.state = _ADMMState(iterates.targets.copy(), aim_residuals, multipliers, beta, scratch)

    def make_room(self, capacity: int) -> None:
        self.euclidean.make_room(capacity)

    def start(self, iterates: Iterates, n_steps: Ints) -> None:
        """Start again from one atom. The pivots' support would only lengthen the answer."""
        iterates.size[:] = iterates.weights[:, 0] = 1
        super().start(iterates, n_steps)

    def update(self, iterates: Iterates, rows: Ints, atoms: Ints) -> None:
        _move_aims(self.p, self.state, iterates, self.atoms, rows, atoms)
        aiming = iterates._replace(targets=self.state.aims, residual=self.state.aim_residuals)
        self.euclidean.update(aiming, rows, atoms)
        _measure(self.p, iterates, self.atoms, rows)


@compiled
def _move_aims(
    p: float, state: _ADMMState, iterates: Iterates, all_atoms: Atoms, rows: Ints, new: Ints
) -> None:
    """Take a step of the method of multipliers for each row that has nearly found its projection.

    The multiplier becomes the envelope's gradient at residual + beta · multiplier. The aim moves
    off the target by the proximal point there, less beta times the new multiplier.
    """
    for at in range(len(rows)):
        row, atom, count = rows[at], new[at], len(state.scratch)
        aim, aim_residual = state.aims[row], state.aim_residuals[row]
        if atom == NO_ATOM:
            continue
        least = atom_dot(seen_by(all_atoms, row), atom, aim_residual)
        bound = least - dot(aim, aim_residual, count)  # Times the residual's length.
        if bound <= (1 - _NEARLY) * dot(aim_residual, aim_residual, count):
            continue
        residual, multiplier = iterates.residual[row], state.multipliers[row]
        beta = state.beta[row] = state.beta[row] or _BETA_SHARE * norm(residual, conjugate(p))
        if not 0 < beta < math.inf:
            continue
        shifted = state.scratch
        set_scaled(1.0, residual, shifted, count)
        add_scaled(beta, multiplier, shifted, count)
        length = gradient(Envelope(p, beta, False), shifted, multiplier)
        set_scaled(length, multiplier, multiplier, count)
        for i in range(count):
            shift = shifted[i] - 2 * beta * multiplier[i]
            aim[i], aim_residual[i] = iterates.targets[row, i] + shift, residual[i] - shift


@compiled
def _measure(p: float, iterates: Iterates, all_atoms: Atoms, rows: Ints) -> None:
    """Put the error and the dual in the true norm. Neither improves at every step."""
    for row in rows:
        atoms, residual = seen_by(all_atoms, row), iterates.residual[row]
        support, size, weights = iterates.support[row], iterates.size[row], iterates.weights[row]
        set_residual(atoms, support, size, weights, iterates.targets[row], residual)
        iterates.error[row] = norm(residual, p)
        normalise(iterates.dual[row], conjugate(p))
