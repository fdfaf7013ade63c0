"""Pictures for choosing archetypes and for reading them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from skcara._estimators.archetypal_analysis import ArchetypalAnalysis
from skcara._typing import Floats, Matrix
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.constraints import is_real
from skcara._validation.labels import feature_labels
from skcara._validation.warning import warn
from skcara.plot._canvas import AS_TEXT, aligned, axes, legend, palette, text_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# As many names of features as fit along axes of the default size.
_MOST_TICKS = 30


def explained_variance(
    models: Iterable[ArchetypalAnalysis],
    X: Matrix,
    *,
    sample_weight: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Line2D:
    """Draw the share of variance explained against the number of archetypes.

    The share only grows with the number, so look for the elbow: the last number that gains much.

    Parameters
    ----------
    models : iterable of ArchetypalAnalysis
        Fitted to the same rows. Of several with one number of archetypes, the best is drawn.
    X : array-like or sparse matrix of shape (n_samples, n_features)
        The rows to explain: the training rows, or some that were held out.
    sample_weight : array-like of shape (n_samples,), default=None
        How much each row counts.
    label : str, default=None
        The curve's name in a legend, to tell apart several on the same axes.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.lines.Line2D
        The curve.

    Examples
    --------
    >>> from skcara import ArchetypalAnalysis, plot
    >>> X = [[0, 0], [0, 1], [3, 0], [3, 1]]
    >>> models = [ArchetypalAnalysis(k, random_state=0).fit(X) for k in (1, 2, 4)]
    >>> plot.explained_variance(models, X).get_ydata().round(2).tolist()
    [0.0, 0.9, 1.0]
    """
    shares: dict[int, float] = {}
    for model in [models] if isinstance(models, ArchetypalAnalysis) else models:
        count = len(_archetypes_of(model))
        if np.isnan(share := model.variance_explained(X, sample_weight)):
            raise ValueError("The rows of X are all equal, so there is no variance to explain.")
        shares[count] = max(share, shares.get(count, share))
    if not shares:
        raise ValueError("models must hold one or more fitted ArchetypalAnalysis.")

    ax = axes(ax)
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    (line,) = ax.plot(*np.transpose(sorted(shares.items())), "o-", markersize=4, label=label)
    ax.set(xlabel="archetypes", ylabel="variance explained")
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(True, color="0.92")
    if label is not None:
        legend(ax, *ax.get_legend_handles_labels())
    return line


def profiles(
    model: ArchetypalAnalysis,
    X: Matrix | None = None,
    *,
    names: Sequence[Any] | None = None,
    feature_names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> list[Line2D]:
    """Draw each archetype as a line over the features.

    Parameters
    ----------
    model : ArchetypalAnalysis
        A fitted model. In a coder that learned its atoms, it is ``atoms_estimator_``.
    X : array-like or sparse matrix of shape (n_samples, n_features), default=None
        Rows as the model sees them, usually the training rows. With them, each value is drawn as
        its percentile among theirs, so that features in different units compare. Gaps are left
        out, and a free scale is divided out. None draws the values, which suits spectra and curves.
    names : sequence of length n_archetypes, default=None
        The archetypes' names. None numbers them.
    feature_names : sequence of length n_features, default=None
        None takes the columns that the model was fitted on, or those of `X`. Numbers in order,
        such as wavelengths or years, are placed to scale.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    list of matplotlib.lines.Line2D
        A line for each archetype.

    Examples
    --------
    >>> from skcara import ArchetypalAnalysis, plot
    >>> model = ArchetypalAnalysis(2).fit([[0, 9], [0, 9], [1, 6], [3, 0]])
    >>> lines = plot.profiles(model, feature_names=["sweet", "sour"])
    >>> lines[0].get_ydata().round(6).tolist()
    [0.0, 9.0]
    """
    values = _archetypes_of(model)
    count, n_features = values.shape
    labels = model._feature_labels or feature_labels(X)
    labels = labels if feature_names is None else aligned(feature_names, "feature_names", labels)
    features = _one_each(labels, range(n_features), "feature_names", "features")
    names = _one_each(names, [f"archetype {at}" for at in range(count)], "names", "archetypes")
    if X is not None:
        if model.fit_scale:  # Fixed archetypes may have any length.
            values = values / np.sqrt(np.nansum(values**2, axis=1, keepdims=True))
        values = _percentiles(values, _comparable_rows(model, X))
        if np.isin(values, (0, 100)).mean() > 0.5:
            warn(
                "Most of the archetypes' values lie outside the range of X, so their percentiles "
                "say little. Pass the rows as the model sees them, after any scaler before it."
            )

    ax = axes(ax)
    places = _place_features(ax, features)
    style: dict[str, Any] = {"marker": "o" if n_features <= _MOST_TICKS else "", "markersize": 4}
    lines = [
        ax.plot(places, row, color=color, label=text_of(name), **style)[0]
        for row, color, name in zip(values, palette(count), names, strict=True)
    ]
    ax.set(xlabel="feature", ylabel="value")
    if X is not None:
        ax.axhline(50, color="0.85", zorder=0)
        ax.set(ylabel="percentile among the rows", ylim=(-3, 103))
    legend(ax, lines, [text_of(name) for name in names])
    return lines


def _archetypes_of(model: ArchetypalAnalysis) -> Floats:
    if not isinstance(model, ArchetypalAnalysis):
        raise TypeError(
            f"A fitted ArchetypalAnalysis is needed; got {type(model).__name__}. A coder that "
            "learned its atoms keeps one as atoms_estimator_."
        )
    check_is_fitted(model)
    return model.archetypes_


def _one_each(given: Any, default: Sequence[Any], name: str, things: str) -> list[Any]:
    labels = list(default if given is None else given)
    if len(labels) != len(default):
        raise ValueError(f"{name} has {len(labels)} entries, for {len(default)} {things}.")
    return labels


def _comparable_rows(model: ArchetypalAnalysis, X: Matrix) -> Matrix:
    """Return checked rows. With a free scale they get the length of the archetypes, which is 1."""
    rows = check_matrix(model._check_rows(X, reset=False), "X", nan_policy=model.nan_policy)
    if not model.fit_scale:
        return rows
    # The length of a row's fit, since its own depends on its gaps and wild entries.
    result = model.decompose(X)
    Z = np.nan_to_num(model.archetypes_)
    squares = np.ravel(result.weights.multiply(result.weights @ (Z @ Z.T)).sum(axis=1))
    lengths = result.scale * np.sqrt(squares)
    rows, factors = rows[lengths > 0], 1 / lengths[lengths > 0]
    return sparse.diags(factors) @ rows if sparse.issparse(rows) else factors[:, None] * rows


def _percentiles(values: Floats, X: Matrix) -> Floats:
    """Return the share of the measured rows below each value, with half of those equal to it."""
    columns = X.tocsc() if hasattr(X, "tocsc") else X
    percentiles = np.empty(values.shape)
    for feature, wanted in enumerate(values.T):
        column = np.sort(as_floats(columns[:, [feature]]).ravel())
        column = column[~np.isnan(column)]
        rounding = 1e-12 * np.abs(wanted)  # A mix of equal values may miss them by this.
        ranks = column.searchsorted(wanted - rounding) + column.searchsorted(
            wanted + rounding, "right"
        )
        percentiles[:, feature] = 50 * ranks / (len(column) or np.nan)
    return np.where(np.isnan(values), np.nan, percentiles)


def _place_features(ax: Axes, features: list[Any]) -> Floats:
    """Return where each feature stands, and write as many of their names as fit."""
    from matplotlib.ticker import MaxNLocator

    if all(map(is_real, features)) and abs(np.sign(np.diff(features)).sum()) == len(features) - 1:
        ax.xaxis.set_major_locator(
            MaxNLocator("auto", integer=bool(np.all(np.mod(features, 1) == 0)))
        )
        return np.array(features, np.float64)
    places, stride = np.arange(len(features), dtype=np.float64), -(-len(features) // _MOST_TICKS)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::stride], [*map(text_of, features[::stride])], **slanted, **AS_TEXT)
    return places
