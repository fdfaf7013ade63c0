"""The quantities that the theorems share, checked."""

import math

from skcara._validation.constraints import NON_NEGATIVE, POSITIVE, Constraint, is_real

SMOOTH = Constraint(
    lambda p: is_real(p) and 2 <= p < math.inf,
    "finite and at least 2 (for other p, see bounds.nonsmooth)",
)


def checked(name: str, value: float, constraint: Constraint = POSITIVE) -> float:
    constraint.check(name, value)
    return float(value)


def in_units_of_eps(diameter: float, eps: float) -> float:
    """Return the set's size in units of `eps`."""
    return checked("diameter", diameter, NON_NEGATIVE) / checked("eps", eps)


def smoothness_of(p: float) -> float:
    """Return the smoothness of half the squared ℓp norm, in ℓp (Lemma 3.1)."""
    return checked("p", p, SMOOTH) - 1


def cardinality_after(steps: float) -> int:
    # The theorems speak only from the first step on.
    return max(math.ceil(steps), 1) + 1
