"""Warnings for a fit that is right as it was posed, but probably not what the user meant."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import pdtrc

from skcara._archetypes.sample import Sample
from skcara._archetypes.spread import GROUP_SHARE, NORMAL_QUARTILE, is_wild_row, quantiles
from skcara._engine.diagnostics import missed_a_scaler
from skcara._objectives import row_norms
from skcara._typing import CSR, Array, Floats, Matrix
from skcara._validation import as_floats, nonfinite, warn
from skcara._validation.labels import listed

# The data are judged by at most so many rows and entries, and by no fewer rows than this.
_SAMPLED_ROWS, _SAMPLED_ENTRIES, _LEAST_ROWS = 256, 2**19, 20
# A table looks transposed if it has so many times more columns than rows, and the rows are few:
# at most so many for each archetype, a limit that is kept within this range.
_WIDE, _ROWS_PER_ARCHETYPE, _FEW_ROWS = 20, 4, (10, 30)
# A fixed archetype is in other units if it is so many times farther out, or shorter, than the rows.
_FAR_RADII, _TINY = 5, 10
# Under a free scale, its length may differ from 1 by this factor.
_UNIT_LENGTH = 1.5
# A feature with this share of wild entries nears the quarter at which its spread breaks down.
_TOO_WILD = 1 / 5
# Up to so many rows may share a typing error. One counts if it has this weight in an archetype.
_MISTYPED_ROWS, _HEAVY = 3, 0.1
# The other values are taken to reach so many deviations, and a mistyped one so many times as far.
_LEAST_EDGE, _BEYOND = 2.5, 2


def check_shape(shape: tuple[int, int], n_free: int) -> None:
    is_short = shape[0] <= np.clip(_ROWS_PER_ARCHETYPE * n_free, *_FEW_ROWS)
    if n_free and is_short and shape[1] >= _WIDE * shape[0]:
        warn(
            f"X has only {shape[0]} rows to learn {n_free} archetypes from, and {shape[1]:,} "
            "columns, so it may be transposed. Samples must be rows: if they are the columns, "
            "pass X.T."
        )


def check_fixed(fixed: Floats, X: Matrix, weights: Floats, n_free: int, fit_scale: bool) -> None:
    """Warn if the fixed archetypes are not in the units of the rows, or of the learned ones."""
    if not len(fixed):
        return
    lengths, rows = row_norms(fixed, 2), as_floats(X[_some(weights, X.shape[1])])
    if fit_scale and n_free and (off := np.abs(np.log(lengths)) > np.log(_UNIT_LENGTH)).any():
        warn(
            f"With fit_scale=True the learned archetypes have length 1, but row {off.argmax()} of "
            f"fixed has length {lengths[off.argmax()]:.3g}, so their weights do not compare. Pass "
            "fixed=sklearn.preprocessing.normalize(fixed)."
        )
    is_off = np.full(len(fixed), missed_a_scaler(fixed, X, fit_scale))
    if len(rows) >= _LEAST_ROWS and not fit_scale:
        centre = quantiles(rows, np.ones(len(rows)), 0.5)
        radius, shortest = np.quantile(row_norms(rows - centre, 2), 0.95), row_norms(rows, 2).min()
        distances = row_norms(fixed - centre, 2)
        is_tiny = (lengths > 0) & (_TINY * lengths < shortest) & (distances > radius)
        is_off |= is_tiny | (distances > _FAR_RADII * radius)
    if is_off.any():
        warn(
            f"{nonfinite.located(is_off, 'row', None).capitalize()} of fixed "
            "may be in other units than X. Give fixed the units and the preprocessing that X has "
            "here: behind a scaler, pass scaler.transform(fixed)."
        )


def check_wild(is_wild: Array, sample: Sample, names: Array | None, labels: list[Any]) -> None:
    """Warn if what `robust` set aside in the sample's rows may be a group or a real feature."""
    is_measured = ~np.isnan(sample.rows)
    rows = is_wild_row(is_wild, is_measured)
    remedy = "See wild_. If they are real, set robust=False, and write NaN for the true errors."
    if (share := sample.mass @ rows) > GROUP_SHARE and rows.sum() > 1:
        found = np.sort(sample.positions[rows])
        warn(
            f"robust=True set aside {share:.0%} of the rows as wild "
            f"({listed(list(found if names is None else names[found]))}). So many may be a group, "
            f"which then has no archetype. {remedy}"
        )
    mass, counts = sample.mass * ~rows, is_wild[~rows].sum(axis=0)
    shares = mass @ is_wild / (mass @ is_measured).clip(1e-300)
    usual = np.median(shares) + 1 / len(rows)
    chances = len(shares) * pdtrc(shares * len(rows) - 1, usual * len(rows))
    # One column must stand out more clearly than two.
    stands_out = (shares > 2 * usual) & (chances < (0.02 if (chances < 0.02).sum() > 1 else 0.001))
    is_many = (counts > 2) & (shares + 1e-9 >= np.where(stands_out, GROUP_SHARE, _TOO_WILD))
    if is_many.any():
        warn(
            f"robust=True set aside up to {shares[is_many].max():.0%} of the entries in "
            f"{nonfinite.located(is_many, 'column', labels)}. So many may be an indicator or a "
            f"source that is seldom active, which then has no archetype. {remedy}"
        )


def check_mistyped(B: CSR, X: Matrix, weights: Floats, names: Any, labels: list[Any]) -> None:
    """Warn of an archetype that rests on a row with one value far beyond those of all others."""
    heavy = np.unique(B.indices[B.data >= _HEAVY])
    columns = np.arange(X.shape[1])
    if sparse.issparse(X):  # The others are mostly 0, and have no spread.
        columns = np.flatnonzero(4 * np.bincount(X.indices) > X.shape[0])
    some = _some(weights, len(columns))
    if not (len(heavy) and len(columns)) or len(some) < _LEAST_ROWS:
        return
    rows = as_floats(X[some][:, columns])
    centre = quantiles(rows, weights[some], 0.5)
    spread = quantiles(np.abs(rows - centre), weights[some], 0.75) / NORMAL_QUARTILE
    spread[spread == 0] = np.nan
    for row, values in zip(heavy, as_floats(X[heavy][:, columns]), strict=True):
        deviations = np.nan_to_num((values - centre) / spread)
        second, largest = np.sort(np.abs(np.r_[0, deviations]))[-2:]
        if largest < _BEYOND * _LEAST_EDGE:
            continue
        at = np.abs(deviations).argmax()
        values = (as_floats(X[:, [columns[at]]])[weights > 0, 0] - centre[at]) / spread[at]
        limit = _farthest_real(np.sort(np.abs(values[values * deviations[at] > 0])))
        # A real extreme is mostly extreme in related columns too.
        if largest > limit * (1 if second < max(largest / 2, 4) else _BEYOND):
            return warn(
                f"Archetype {B[:, row].argmax()} rests on row "
                f"{listed([row if names is None else names[row]])}, whose value in column "
                f"{listed([labels[columns[at]]])} is {largest:.3g} robust deviations from the "
                "median, far beyond the other rows. If that is a mistake, correct it or set "
                "robust=True."
            )


def _farthest_real(sizes: Floats) -> float:
    """Return how far a real value may lie, given the sorted deviations on one side of a median."""
    unit = max(1, np.quantile(sizes, 0.75) / NORMAL_QUARTILE)  # A skewed column has a wider side.
    n_mistyped = min(_MISTYPED_ROWS, 1 + len(sizes) // 100, len(sizes) - 1)
    edge = max(sizes[-1 - n_mistyped] / unit, _LEAST_EDGE)
    return unit * _BEYOND * edge**2 / _LEAST_EDGE  # In a longer tail, values lie farther apart.


def _some(weights: Floats, n_features: int) -> Array:
    counted = np.flatnonzero(weights)
    count = np.clip(_SAMPLED_ENTRIES // max(n_features, 1), 2 * _LEAST_ROWS, _SAMPLED_ROWS)
    return counted[:: -(-len(counted) // count)]
