"""What the solvers minimise, as functions of the residual `weights @ atoms - target`."""

from skcara._objectives.envelope import Envelope, lipschitz_constant
from skcara._objectives.norms import SquaredNorm, conjugate, gradient, norm, normalise, row_norms

Objective = SquaredNorm | Envelope
