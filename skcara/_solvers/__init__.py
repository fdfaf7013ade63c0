"""The solve stage: Wolfe's method, and the Frank-Wolfe loop with its rules."""

from skcara._solvers.answers import Answers, in_use, keep
from skcara._solvers.block import Block
from skcara._solvers.solver import Solver
from skcara._solvers.stopping import EXACT, ROUNDING, Goal
