"""Pictures for choosing archetypes and for reading them."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from skcara._archetypes.selection import REPRODUCED
from skcara._describe import Description, encoded_labels
from skcara._estimators.archetypal_analysis import ArchetypalAnalysis
from skcara._typing import Floats, Matrix
from skcara._validation import as_floats, check_matrix, feature_labels, warn
from skcara._validation.constraints import COUNT, is_integer, is_real
from skcara.metrics import _coder, _last_coder
from skcara.plot._canvas import AS_TEXT, aligned, axes, legend, palette, text_of, write_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage
    from matplotlib.lines import Line2D

# As many names of features as fit along axes of the default size.
_MOST_TICKS = 30
# The letters that fit across a cell, and the ends to which a label beside it is cut.
_NAME_WIDTH, _LONG_LABEL = 12, re.compile("^(.{20}).{2,}(.{20})$", re.DOTALL)


def explained_variance(
    models: Iterable[Any],
    X: Matrix,
    *,
    sample_weight: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Line2D:
    """Draw the share of variance explained against the number of archetypes.

    The share only grows with the number, so look for the elbow: the last number that gains much.
    To let the data choose, see `selection`.

    Parameters
    ----------
    models : iterable of ArchetypalAnalysis, or of pipelines with one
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
    for given in [models] if hasattr(models, "fit") else models:
        count = len((model := _analysis_in(given)).archetypes_)
        if np.isnan(share := model.variance_explained(_coder(given, X)[1], sample_weight)):
            raise ValueError("The rows of X are all equal, so there is no variance to explain.")
        shares[count] = max(share, shares.get(count, share))
    if not shares:
        raise ValueError("models must hold one or more fitted ArchetypalAnalysis.")

    ax = axes(ax)
    (line,) = ax.plot(*np.transpose(sorted(shares.items())), "o-", markersize=4, label=label)
    _shares_by_number(ax, "variance explained")
    if label is not None:
        legend(ax, *ax.get_legend_handles_labels())
    return line


def selection(model: Any, *, ax: Axes | None = None) -> list[Line2D]:
    """Draw the evidence by which the number of archetypes was chosen, and mark the choice.

    Parameters
    ----------
    model : ArchetypalAnalysis, or a pipeline with one
        Fitted with ``n_archetypes="auto"`` or with candidates.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The agreement, the variance explained, the agreement that is needed, and the choice.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import ArchetypalAnalysis, plot
    >>> X = np.random.default_rng(0).dirichlet([0.3] * 3, 100)
    >>> plot.selection(ArchetypalAnalysis([2, 3], random_state=0).fit(X))[-1].get_label()
    'chosen: 3'
    """
    model = _analysis_in(model)
    if not hasattr(model, "selection_"):
        raise ValueError("There was no choice. Fit with n_archetypes='auto', or with candidates.")
    table, count, ax = model.selection_, model.n_archetypes_, axes(ax, (8, 4))
    counts = table["n_archetypes"]
    lines = [
        *ax.plot(counts, table["agreement"], "o-", label="agreement of two halves"),
        *ax.plot(counts, table["explained"], "s-", label="held-out variance explained"),
        ax.axhline(REPRODUCED, color="C0", linestyle=":", label="agreement needed"),
        ax.axvline(count, color="0.85", linewidth=10, zorder=0, label=f"chosen: {count}"),
    ]
    _shares_by_number(ax, "")
    legend(ax, *ax.get_legend_handles_labels())
    return lines


def _shares_by_number(ax: Axes, ylabel: str) -> None:
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax.set(xlabel="archetypes", ylabel=ylabel)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(True, color="0.92")


def profiles(
    model: Any,
    X: Matrix | None = None,
    *,
    names: Sequence[Any] | None = None,
    feature_names: Sequence[Any] | None = None,
    ax: Axes | None = None,
) -> list[Line2D]:
    """Draw each archetype as a line over the features. For a table, see `description`.

    Parameters
    ----------
    model : ArchetypalAnalysis, or a pipeline with one
        A fitted model. In a coder that learned its atoms, it is ``atoms_estimator_``.
    X : array-like or sparse matrix of shape (n_samples, n_features), default=None
        Rows as `model` takes them, usually the training rows. With them, each value is drawn as
        its percentile among theirs, so that features in different units compare. It is interpolated
        between their values, so a 0/1 column's mean is at 50. Missing values are left out, and a
        free scale is divided out. None draws the values, which suits spectra and curves.
    names : sequence of length n_archetypes, default=None
        The archetypes' names. None takes those from `rename`, or else numbers them.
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
    given, model = model, _analysis_in(model)
    values, X = model.archetypes_, None if X is None else _coder(given, X)[1]
    count, n_features = values.shape
    labels = model._feature_labels or feature_labels(X) or encoded_labels(given, model)
    labels = labels if feature_names is None else aligned(feature_names, "feature_names", labels)
    features = _one_each(labels, range(n_features), "feature_names", "features")
    names = model._atom_names if names is None else names
    names = _one_each(names, [f"archetype {at}" for at in range(count)], "names", "archetypes")
    if X is not None:
        if model.fit_scale:  # Fixed archetypes may have any length.
            values = values / np.sqrt(np.nansum(values**2, axis=1, keepdims=True))
        values = _percentiles(values, _comparable_rows(model, X))
        if np.isin(values, (0, 100)).mean() > 0.5:
            warn(
                "Most of the archetypes' values lie outside the range of X, so their percentiles "
                "say little. Pass the whole pipeline, or the rows after any scaler in it."
            )

    ax = axes(ax, (12, 5) if labels is not None and n_features > _MOST_TICKS / 2 else None)
    places = _place_features(ax, features)
    style: dict[str, Any] = {"marker": "o" if n_features <= _MOST_TICKS else "", "markersize": 4}
    each = zip(values, palette(count), names := [*map(text_of, names)], strict=True)
    lines = [ax.plot(places, row, color=c, label=name, **style)[0] for row, c, name in each]
    ax.set(xlabel="feature", ylabel="value")
    if X is not None:
        ax.axhline(50, color="0.85", zorder=0)
        ax.set(ylabel="percentile among the rows", ylim=(-3, 103))
    legend(ax, lines, names)
    return lines


def description(
    description: Description, *, rows: int | Sequence[Any] = 40, ax: Axes | None = None
) -> AxesImage:
    """Draw the profiles as a table of coloured cells with their values, the most telling first.

    A cell is red above the value for all rows, and blue below it. The colour's depth is the
    difference in percentile or, for a share, Cohen's h, so columns in any units compare. It
    fades for a value that rests on few rows.

    Parameters
    ----------
    description : Description
        From `skcara.describe`.
    rows : int or sequence of labels, default=40
        The most profiles to draw, or the labels of those to draw, in order.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure, of a size that suits the table.

    Returns
    -------
    matplotlib.image.AxesImage
        The cells, with their colour bar as ``colorbar``.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from skcara import ArchetypalAnalysis, describe, plot
    >>> X = load_iris(as_frame=True).data
    >>> found = describe(ArchetypalAnalysis(2, random_state=0).fit(X), X)
    >>> [text.get_text() for text in plot.description(found, rows=1).axes.texts]
    ['4.65', '7.35', '5.8']
    """
    if not isinstance(description, Description):
        raise TypeError(f"Pass what skcara.describe returns; got {type(description).__name__}.")
    labels, sizes, count = description.profiles.index, description.sizes, len(description.sizes)
    if isinstance(rows, (int, str)) or not np.iterable(rows):
        COUNT.check("rows", rows)
        shown = description._most_telling(int(rows))
    elif absent := [label for label in rows if label not in labels]:
        raise ValueError(f"rows has {absent[0]!r}, which is not in description.profiles.index.")
    else:
        shown = labels.get_indexer_for(list(rows))
    if not len(shown):
        raise ValueError("There are no profiles to draw.")

    ax = axes(ax, (4.2 + 1.0 * count, 2.1 + 0.22 * len(shown)))
    image = ax.imshow(description._contrasts[shown], "RdBu_r", aspect="auto", vmin=-1, vmax=1)
    write_cells(ax, image, description._cells(shown), size=9)
    names = [f"archetype {name}" if is_integer(name) else text_of(name) for name in sizes.index]
    heads = [textwrap.fill(name, _NAME_WIDTH) for name in names]
    heads = [f"{head}\nleads {led:,}" for head, led in zip(heads, sizes["rows"], strict=True)]
    heads.append(f"all\n{len(description.rows):,} rows")
    sides = [_LONG_LABEL.sub(r"\1…\2", text_of(label)) for label in labels[shown]]
    ax.set_xticks(range(len(heads)), heads, **AS_TEXT)
    ax.set_yticks(range(len(sides)), sides, **AS_TEXT)
    ax.tick_params(length=0, labelsize=9, labeltop=True, labelbottom=False)
    ax.vlines(np.arange(count) + 0.5, -0.5, len(shown) - 0.5, "white", linewidth=3)
    ax.spines[:].set_visible(False)
    bar = ax.figure.colorbar(image, ax=ax, location="bottom", shrink=0.6, aspect=40, pad=0.02)
    bar.set_ticks([-1, 0, 1], labels=["far below", "as in all rows", "far above"], size=9)
    cut = f"{len(shown)} of {len(labels):,} profiles. " * (len(shown) < len(labels))
    bar.set_label(textwrap.fill(cut + description._caption, 40 + 10 * count), size=8, **AS_TEXT)
    return image


def _analysis_in(model: Any) -> ArchetypalAnalysis:
    if not isinstance(coder := _last_coder(model), ArchetypalAnalysis):
        raise TypeError(
            f"A fitted ArchetypalAnalysis is needed, or a pipeline with one; got {model!r}. A "
            "coder that learned its atoms keeps one as atoms_estimator_."
        )
    check_is_fitted(coder)
    return coder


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
    # The length of a row's fit, since its own depends on its missing values and wild entries.
    result, Z = model.decompose(X), np.nan_to_num(model.archetypes_)
    squares = np.ravel(result.weights.multiply(result.weights @ (Z @ Z.T)).sum(axis=1))
    lengths = result.scale * np.sqrt(squares)
    return sparse.diags(1 / lengths[lengths > 0]) @ rows[lengths > 0]


def _percentiles(values: Floats, X: Matrix) -> Floats:
    """Return the share of the measured rows below each value, with half of those equal to it."""
    columns, percentiles = X.tocsc() if sparse.issparse(X) else X, np.full(values.shape, np.nan)
    for feature, wanted in enumerate(values.T):
        column = np.sort(as_floats(columns[:, [feature]]).ravel())
        if len(column := column[~np.isnan(column)]):
            levels = np.unique(column)
            rounding = 1e-12 * np.abs(levels)  # A mix of equal values may miss them by this.
            low, high = levels - rounding, levels + rounding
            ranks = 50 * (column.searchsorted(low) + column.searchsorted(high, "right"))
            inside = np.interp(wanted, levels, ranks / len(column))
            beyond = [wanted < low[0], wanted > high[-1]]
            percentiles[:, feature] = np.select(beyond, [0, 100], inside)
    return np.where(np.isnan(values), np.nan, percentiles)


def _place_features(ax: Axes, features: list[Any]) -> Floats:
    """Return where each feature stands, and write as many of their names as fit."""
    from matplotlib.ticker import MaxNLocator

    if all(map(is_real, features)) and abs(np.sign(np.diff(features)).sum()) == len(features) - 1:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=not np.mod(features, 1).any()))
        return np.array(features, np.float64)
    places, stride = np.arange(len(features), dtype=np.float64), -(-len(features) // _MOST_TICKS)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::stride], [*map(text_of, features[::stride])], **slanted, **AS_TEXT)
    return places
