"""A call becomes blocks, and blocks become a result."""

from skcara._engine.problem import Problem, Targets, pose
from skcara._engine.result import errors
from skcara._engine.run import decompose, solve
