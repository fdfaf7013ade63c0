"""Constraints on scalar parameters, with errors that name the parameter."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np


class Constraint(NamedTuple):
    """What a parameter may be: a test, and the words that finish "must be ..."."""

    holds: Callable[[Any], bool]
    description: str

    def check(self, name: str, value: Any) -> None:
        if not self.holds(value):
            raise ValueError(f"{name} must be {self.description}; got {name}={value!r}.")


def is_real(value: Any) -> bool:
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)


def is_integer(value: Any) -> bool:
    return isinstance(value, (int, Integral)) and not isinstance(value, bool)


def are_counts(values: Any) -> bool:
    return np.ndim(values) == 1 and len(values) > 0 and all(map(COUNT.holds, values))


def one_of(*choices: str) -> Constraint:
    description = "one of " + ", ".join(map(repr, choices))
    return Constraint(lambda value: isinstance(value, str) and value in choices, description)


def word_or(word: str, constraint: Constraint) -> Constraint:
    return Constraint(
        lambda value: value == word if isinstance(value, str) else constraint.holds(value),
        f"{word!r} or {constraint.description}",
    )


def optional(other: Constraint) -> Constraint:
    return Constraint(lambda x: x is None or other.holds(x), f"None or {other.description}")


EXPONENT = Constraint(lambda p: is_real(p) and p >= 1, "a number from 1 to np.inf")
COUNT = Constraint(lambda n: is_integer(n) and n >= 1, "an integer of at least 1")
WHOLE = Constraint(lambda n: is_integer(n) and n >= 0, "an integer of at least 0")
POSITIVE = Constraint(lambda x: is_real(x) and 0 < x < np.inf, "a finite number above 0")
NON_NEGATIVE = Constraint(lambda x: is_real(x) and 0 <= x < np.inf, "a finite number of at least 0")
FLAG = Constraint(lambda flag: isinstance(flag, (bool, np.bool_)), "True or False")
