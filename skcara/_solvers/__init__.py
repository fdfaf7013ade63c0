"""The Frank-Wolfe solvers. `Plan` chooses among them and runs them on a block of targets."""

from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._solvers.history import histories
from skcara._solvers.plan import Plan

__all__ = ["Answers", "Block", "Plan", "histories"]
