"""Warnings about a finished call: targets that are outside, unfinished or in other units."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from skcara._engine.problem import Problem
from skcara._engine.result import Solution
from skcara._hulls import Dictionary
from skcara._objectives import row_norms
from skcara._result import Decomposition
from skcara._solvers.stopping import MAX_STEPS
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation import Options, as_floats, warn

# Ordinary data lie within about one radius of the hull, and their outliers within a few.
_FAR_RADII = 20
# Other units put more than this share of the non-zero entries beyond the radius, or a whole column.
_WILD_SHARE = 0.2
# A dim target may be several times shorter than its distance to the hull, but not this many.
_DIMMEST = 10
# Atoms that are scaled like the rows seldom have a mean this many times longer than a row.
_LONG_MEAN = 2
# Atoms that are centred like the rows do not have this many entries without a negative one.
_MANY_POSITIVE = 30
# Centring makes more than this share of the entries negative, and noise seldom does.
_NEGATIVE_SHARE = 0.1
# One training row this many times farther out than the median row begins to change predictions.
_FAR_ATOM = 1e4
# The checks look at a sample of at most this many rows and entries.
_SAMPLED_ROWS, _SAMPLED_ENTRIES = 63, 2**16
# Fewer rows than this show no pattern: one near the origin may be the mean of centred atoms.
_LEAST_ROWS = 5
# Where to sample. Multiples of the golden ratio spread evenly, and alias with no image's width.
_POSITIONS = [index * (math.sqrt(5) - 1) / 2 % 1 for index in range(_SAMPLED_ROWS)]

_SAME_UNITS = (
    "Check that the targets and the atoms are in the same units and have had the same "
    "preprocessing: a scaler in a pipeline does not reach atoms that are given as an array. If "
    "only their brightness or size differs, set fit_scale=True."
)


def report(solution: Solution, options: Options, eps: float) -> None:
    if not np.count_nonzero(solution.status):
        return
    if solution.outside is not None and solution.outside.any():
        _report_outside(solution, solution.outside, options, eps)
    if (unfinished := solution.status == MAX_STEPS).any():
        _report_unfinished(solution, unfinished, options, eps)


def report_unproved(results: Sequence[Decomposition]) -> None:
    """Count the targets that refine="exact" left without a proof, at any tolerance."""
    left = np.any([~np.asarray(r.minimal) & (r.status < MAX_STEPS) for r in results], axis=0)
    if left.any():
        warn(
            f"{left.sum()} of {len(left)} targets reached the work limit of refine='exact', or "
            "have a rival support that only rounding sets apart. They keep the best weights found, "
            "and minimal is False for them. A larger eps, a lower max_atoms or fewer atoms to "
            "choose from make the search shorter.",
            ConvergenceWarning,
        )


def _report_outside(result: Solution, outside: Array, options: Options, eps: float) -> None:
    distances = result.lower_bound[outside]
    own = ", scaled for their measured features or their size" * bool(distances.min() < eps)
    message = (
        f"{outside.sum()} of {len(outside)} targets lie outside the convex hull by more than "
        f"eps={eps:.3g}{own} (by up to {distances.max():.3g}), so they can only be "
        "projected. If that is expected, use SparseProjector or project, or set "
        "on_outside='ignore'."
    )
    if options.on_outside == "raise":
        raise ValueError(message)
    warn(message, UserWarning)


def _report_unfinished(result: Solution, unfinished: Array, options: Options, eps: float) -> None:
    gap = (result.error - result.lower_bound)[unfinished].max()
    if options.solver != "fcfw":
        remedy = "Raise max_steps or eps, or use solver='fcfw'."
    elif result.n_steps[unfinished].max() == options.max_steps:
        remedy = "Raise max_steps or eps."
    else:
        remedy = (
            "Either max_steps ran out, or float64 cannot resolve this eps on these data. "
            "Raise eps, or bring the features to similar scales."
        )
    warn(
        f"{unfinished.sum()} of {len(unfinished)} targets stopped before the guarantee for "
        f"eps={eps:.3g} was proved. Their weights are the best found, with errors at most "
        f"{gap:.3g} above the least possible. {remedy}",
        ConvergenceWarning,
    )


def check_units(problem: Problem, distance: Floats, options: Options) -> None:
    """Warn if most targets are far from the atoms, or far smaller than they are.

    `distance` is a lower bound for each target, and NaN for one with no data.
    """
    dictionary, radius = problem.hull.as_dictionary(), problem.hull.radius(options.p)
    if radius == 0 or _is_surely_near(problem, dictionary, distance, radius):
        return
    if not len(rows := _sample(np.flatnonzero(distance >= 0), dictionary.n_features)):
        return
    (X, feature_scale), distance = problem.dense_targets(rows, options), distance[rows]
    length = row_norms(X * feature_scale * dictionary.scaling.feature_scale, options.p)
    own_radius = radius * feature_scale.max(axis=1)
    if _most(distance > _FAR_RADII * own_radius):
        if not _are_spiky(X, dictionary, options.p):
            radii = np.median(distance / own_radius)
            warn(
                f"Most targets lie far from the atoms' hull, typically "
                f"{radii:{',.0f' if radii < 1e6 else '.3g'}} times its radius, so their weights "
                f"say little. {_SAME_UNITS}"
            )
        return
    is_dim = _most((distance > _DIMMEST * length) & (length > 0))
    is_short = _most(_FAR_RADII * length < own_radius)
    if not (is_dim or (is_short and _are_tiny(X, dictionary.source))):
        return
    # Most rows of a skewed table are small too, but some are as large as the atoms.
    sizes = row_norms(_sampled_rows(dictionary.source), np.inf)
    middle = math.sqrt(sizes.max()) * math.sqrt(sizes.min(where=sizes > 0, initial=sizes.max()))
    if 2 * _largest_entry(problem.targets.X) <= middle:
        found = "Most targets are many times smaller than the atoms, so their weights say little."
        warn(f"{found} {_SAME_UNITS}")


def check_blanks(result: Decomposition) -> None:
    """Warn of targets that are all zero, in a result with a free scale."""
    if (blank := (result.scale == 0) & (result.error == 0)).any():
        warn(
            f"{blank.sum()} of {len(blank)} targets are all zero. With fit_scale=True any weights "
            "fit them, at a scale of 0, so theirs mean nothing. If zero stands for no data, write "
            "NaN there and set nan_policy='omit'."
        )


def check_response(problem: Problem, distance: Floats, p: float) -> None:
    """Warn if the y of a regression is in other units than its columns.

    Similar columns have a tiny radius, so the distance must also be large beside y's own spread.
    """
    Y, feature_scale = problem.targets.X, problem.hull.scaling.feature_scale
    spread = row_norms((Y - np.nanmean(Y, axis=1, keepdims=True)) * feature_scale, p)
    length, radius = row_norms(Y * feature_scale, p), problem.hull.radius(p)
    far = (distance > _FAR_RADII * radius) & (distance > 2 * spread)
    if radius > 0 and _most((far | (distance > _DIMMEST * length)) & (spread > 0)):
        warn(
            "y lies far from every convex combination of the columns of X, so the coefficients say "
            "little. Check that y and X are in the same units and have had the same "
            "preprocessing. If only their levels differ, set fit_intercept=True."
        )


def far_atoms(dictionary: Dictionary) -> Array:
    """Return which atoms are so far from most that the solver's tolerance blurs the others."""
    lengths = np.sqrt(np.sort(dictionary.squared_norms[:: dictionary.n_atoms // 64 + 1]))
    # Atoms that are close together are equally far from the mean, so this is a quick first test.
    spread = lengths[len(lengths) // 2] - lengths[len(lengths) // 4]
    if dictionary.n_atoms >= _LEAST_ROWS and _FAR_ATOM * spread <= 4 * dictionary.longest:
        V, scale = dictionary.source, dictionary.scaling.feature_scale
        V = V if dictionary.is_sparse else V - np.median(_sampled_rows(V), axis=0)
        if len(apart := (distance := row_norms(V, 2, scale))[distance > 0]):
            return distance > _FAR_ATOM * np.median(apart)
    return np.zeros(dictionary.n_atoms, bool)


def are_directions(atoms: Matrix, X: Matrix) -> bool:
    """Whether the atoms have unit length, as those of PCA do, though the rows have not."""
    are_unit = np.allclose(row_norms(_sampled_rows(atoms), 2), 1, rtol=0, atol=1e-5)
    return are_unit and not _most(np.abs(row_norms(_sampled_rows(X), 2) - 1) < 0.1)


def missed_a_scaler(atoms: Matrix, X: Matrix, free_scale: bool) -> bool:
    """Whether X looks like the output of one of scikit-learn's scalers, and the atoms do not.

    A free scale makes up for a change of size, but not for a shift.
    """
    if type(X) is not np.ndarray or len(X) < _LEAST_ROWS:
        return False
    some_atoms, some_rows = (np.nan_to_num(_sampled_rows(each)) for each in (atoms, X))
    centre, length = some_atoms.mean(axis=0), row_norms(some_rows, 2)
    off_centre = _most(_LONG_MEAN * length < row_norms(centre[None], 2))
    positive = some_atoms.min() >= 0 and np.count_nonzero(some_atoms) >= _MANY_POSITIVE
    is_signed = np.mean(some_rows < 0) > _NEGATIVE_SHARE
    if not ((off_centre and not free_scale) or ((off_centre or positive) and is_signed)):
        return False
    low, high = (each.reduce(X, axis=0).astype(float) for each in (np.fmin, np.fmax))
    varies = high > low
    off_centre = off_centre and ((centre < low) | (centre > high)).any()
    if is_signed and (off_centre or positive) and _is_centred(X, varies, high - low):
        return True
    is_unit = np.allclose(np.maximum(high, -low)[varies], 1) or _most(np.abs(length - 1) < 1e-5)
    return bool(off_centre and is_unit and not free_scale)


def _is_centred(X: Floats, varies: Array, spans: Floats) -> bool:
    """Whether each column that varies has a mean of 0, or each a median of 0."""
    known = np.count_nonzero(X == X, axis=0)
    total = X.sum(axis=0, dtype=float, where=X == X)
    below, above = np.count_nonzero(X < 0, axis=0), np.count_nonzero(X > 0, axis=0)
    # A column of mostly zeros has a median of 0 without any scaler, so some must be balanced.
    on_median = (2 * np.maximum(below, above) <= known).all() and _most(4 * below > known)
    return bool(on_median or (np.abs(total) <= 1e-5 * spans * known)[varies].all())


def _is_surely_near(problem: Problem, hull: Dictionary, distance: Floats, radius: float) -> bool:
    """Rule out a warning in a microsecond or two, from the largest entry of a few targets."""
    X, count, n_small = problem.targets.X, len(distance), 0
    if problem.targets.feature_weights is not None or hull.feature_weights is not None:
        return False
    if hasattr(X, "slabs"):  # A large table, whose rows are not yet converted.
        return False
    few = count <= _LEAST_ROWS
    for row in range(count) if few else [int(at * count) for at in _POSITIONS[:_LEAST_ROWS]]:
        values = X[row] if type(X) is np.ndarray else X.data[X.indptr[row] : X.indptr[row + 1]]
        # The largest entry is a lower bound on the target's length.
        entry = values.item(values.argmax()) if len(values) else 0.0
        if not distance.item(row) <= min(_DIMMEST * entry, _FAR_RADII * radius):
            return False
        n_small += _FAR_RADII * entry < radius
    return count < _LEAST_ROWS or 2 * n_small < _LEAST_ROWS


def _are_spiky(X: Floats, dictionary: Dictionary, p: float) -> bool:
    """Whether the targets are far only in a few scattered entries, such as hot pixels."""
    deviations = np.abs(dictionary.scaling.apply(X, omit=True) - dictionary.mean)
    is_wild = deviations > dictionary.radius(p) * dictionary.scaling.scale
    is_rare = is_wild.sum() < _WILD_SHARE * np.count_nonzero(np.nan_to_num(X))
    # A few rows cannot show whether the entries are scattered. A norm under 2 expects them.
    is_scattered = 2 * is_wild.sum(axis=0).max() < len(X) or (len(X) < _LEAST_ROWS and p < 2)
    return bool(is_rare and is_scattered)


def _are_tiny(X: Floats, V: Matrix) -> bool:
    """Whether the targets vary in length, and most are far shorter than a mean of random atoms."""
    length, squares = row_norms(X, 2), np.nan_to_num(_sampled_rows(V)) ** 2
    # Each target is compared with the atoms on the features that it has.
    average = np.sqrt(np.median(squares @ ~np.isnan(X).T, axis=0) / V.shape[0])
    tiny = (_FAR_RADII * length < average) & (length > 0)
    return len(np.unique(length)) >= _LEAST_ROWS and _most(tiny)


def _largest_entry(X: Matrix) -> float:
    if hasattr(X, "slabs"):
        return max(map(_largest_entry, X.slabs()))
    values = X.data if sparse.issparse(X) else X
    return max(abs(float(end.reduce(values, None, initial=0))) for end in (np.fmin, np.fmax))


def _sampled_rows(matrix: Matrix) -> Floats:
    return as_floats(matrix[_sample(np.arange(matrix.shape[0]), matrix.shape[1])])


def _sample(rows: Ints, n_features: int) -> Ints:
    size = min(_SAMPLED_ROWS, max(_LEAST_ROWS, _SAMPLED_ENTRIES // n_features))
    if len(rows) <= size:
        return rows
    return rows[np.multiply(_POSITIONS[:size], len(rows)).astype(int)]


def _most(holds: Array) -> bool:
    return bool(2 * np.count_nonzero(holds) > len(holds))
