"""The `bounds` of a regression's coefficients, in each form that they may be given."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skcara._typing import Floats
from skcara._validation import nonfinite
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.containers import shape_of
from skcara._validation.labels import check_labels, feature_labels, listed
from skcara._validation.warning import warn

# Ten bounds of 0.1 sum to 1 only to rounding, which stays under this.
_SUM_SLACK = 1e-14


class Bounds(NamedTuple):
    """The least and the greatest value of each coefficient. They admit a sum of 1."""

    lower: Floats
    upper: Floats


def check_bounds(given: Any, n_columns: int, labels: list[Any] | None) -> Bounds | None:
    """Return the bounds for each column, or None if they rule out no convex coefficients."""
    if given is None:
        return None
    is_pair = isinstance(given, (tuple, list)) or (type(given) is np.ndarray and given.ndim > 0)
    if not is_pair or len(given) != 2:
        raise ValueError(
            "bounds must be None or a pair (lower, upper), each a number, one for each column, or "
            f"a dict by label, as in bounds=(0, 0.4); got bounds={given!r:.60}."
        )
    bounds = _check_pair(given, n_columns, labels)
    # A tuple of lists or arrays is how (lower, upper) is written, so it raises no doubt.
    kinds = tuple if isinstance(given, tuple) else (tuple, list, np.ndarray)
    if n_columns == 2 and all(isinstance(side, kinds) and np.ndim(side) for side in given):
        try:
            other = _check_pair(np.transpose(given), n_columns, labels)
        except ValueError:
            return bounds
        if not np.array_equal(bounds or (), other or ()):
            warn(
                f"bounds={given!r} is read as (lower bounds, upper bounds). If it has a pair for "
                "each column, as in scipy.optimize.minimize, rearrange it. To remove the doubt, "
                "write a tuple of two lists: bounds=([lower, lower], [upper, upper])."
            )
    return bounds


def _check_pair(given: Any, n_columns: int, labels: list[Any] | None) -> Bounds | None:
    lower = _check_side(given[0], "lower", n_columns, labels)
    upper = _check_side(given[1], "upper", n_columns, labels)
    if (crossed := lower > upper).any():
        columns = nonfinite.located(crossed, "column", labels)
        raise ValueError(f"The bounds cross: lower is above upper for {columns}.")
    upper = np.minimum(upper, 1)
    least, most = math.fsum(lower), math.fsum(upper)
    if least > 1 + _SUM_SLACK or most < 1 - _SUM_SLACK:
        side, total, verb = ("lower", least, "Lower") if least > 1 else ("upper", most, "Raise")
        raise ValueError(
            f"The coefficients cannot sum to 1, since the {side} bounds of the {n_columns} columns "
            f"sum to {total:.15g}. {verb} them."
        )
    if least == 0 and most == n_columns:
        return None
    if least >= 1 - _SUM_SLACK:
        return Bounds(lower, lower)
    return Bounds(upper if most <= 1 + _SUM_SLACK else lower, upper)


def _check_side(given: Any, side: str, n_columns: int, labels: list[Any] | None) -> Floats:
    name, default = f"the {side} bounds", 0 if side == "lower" else 1
    if isinstance(given, Mapping):
        columns = list(range(n_columns)) if labels is None else labels
        if unknown := [label for label in given if label not in columns]:
            found = f"In bounds, {side} names {listed(unknown)}"
            raise ValueError(f"{found}, but the columns of X are {listed(columns)}.")
        given = [default if given.get(label) is None else given[label] for label in columns]
    shape = shape_of(given := default if given is None else given)
    if shape not in ((), (n_columns,)):
        wanted = f"a number or one for each of the {n_columns} columns of X"
        raise ValueError(f"In bounds, {side} must be {wanted}; got the shape {shape}.")
    check_labels(feature_labels(given), labels, (name, "entry", "column"))
    given = given if shape else np.full(n_columns, given)
    values = as_floats(check_matrix(given, name, finite=False, single_row=True))[0]
    for fault, is_faulty in (("NaN", np.isnan(values)), ("negative", values < 0)):
        if is_faulty.any():
            place = nonfinite.located(is_faulty, "column", labels)
            raise ValueError(f"The {side} bounds must be at least 0, but are {fault} for {place}.")
    return values + 0.0  # A copy, and -0.0 becomes 0.0.
