"""Pictures for choosing `p` and `eps`: error against cardinality, and a search's scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from skcara._hulls import Dictionary
from skcara._result import Decomposition, Status
from skcara._typing import Floats, Ints, Matrix
from skcara._validation.arrays import as_floats
from skcara._validation.constraints import EXPONENT, FLAG, is_real
from skcara.bounds._general import max_cardinalities
from skcara.metrics import _mean_scores
from skcara.plot._canvas import AS_TEXT, axes, legend, tick_places, written

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage
    from matplotlib.lines import Line2D

# This many points make the bound a smooth curve.
_BOUND_POINTS = 24
# With more points than this, their markers merge into a thick line.
_MOST_MARKERS = 40
# A distance to the hull under this share of the errors is rounding.
_INSIDE_SHARE = 1e-9
# The share of each of red, green and blue in how light a colour looks.
_LUMA = (0.299, 0.587, 0.114)


def tradeoff(
    path: Sequence[Decomposition] | Decomposition,
    *,
    p: float,
    bound: bool = True,
    label: str = "measured",
    ax: Axes | None = None,
) -> list[Line2D]:
    """Draw error against cardinality, both as means over the targets, beside the bound.

    The error drawn is what `eps` limits. For a target at a distance ``dist`` from the hull, that is
    the excess: ``sqrt(error**2 - dist**2)`` if 2 ≤ p < ∞ and otherwise ``error - dist``, with the
    best lower bound in `path` standing for ``dist``. Targets with no data are left out.

    Parameters
    ----------
    path : list of Decomposition, or Decomposition
        Results for the same targets at several tolerances, as from `skcara.sparsity_path`, or one
        result with ``history=True``, which gives a point for each step.
    p : float
        The norm that the results were computed in.
    bound : bool, default=True
        Whether to draw `skcara.bounds.max_cardinality` for the results' atoms. For a domain those
        are only the vertices that were found. The axes fit the curve, so a bound that lies beyond
        them shows only in the legend. There is none under ``fit_scale``, and it knows nothing of
        ``feature_weights``.
    label : str, default="measured"
        The curve's name in the legend, to tell apart several on the same axes.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    list of matplotlib.lines.Line2D
        The curve, and then the bound if it was drawn.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import plot, sparsity_path
    >>> path = sparsity_path(np.full(100, 0.01), np.eye(100), eps=[0.5, 0.25, 0.125])
    >>> curve, bound = plot.tradeoff(path, p=2)
    >>> curve.get_xdata()
    array([ 4., 14., 40.])
    """
    EXPONENT.check("p", p)
    FLAG.check("bound", bound)
    results = [path] if isinstance(path, Decomposition) else path
    _check_path(results)
    solved = np.flatnonzero(results[0].status != Status.NO_DATA)
    if not len(solved):
        raise ValueError("No target in path has any data, so there is no curve to draw.")
    finest = min(results, key=lambda result: result.error[solved].sum())
    distance = np.max([result.lower_bound[solved] for result in results], axis=0)
    if isinstance(path, Decomposition):
        cardinality, accuracy = _along_history(path, solved, distance, p)
    else:
        cardinality, accuracy = _along_path(path, solved, distance, p)

    ax = axes(ax)
    marker = "o" if len(accuracy) <= _MOST_MARKERS else ""
    lines = ax.plot(cardinality, accuracy, marker=marker, markersize=4, label=label)
    if accuracy.any():  # Errors that are all 0 suit no log scale, and need no bound.
        ax.set_yscale("log")
        if bound and finest.scale is None:
            lines.append(_draw_bound(ax, finest.atoms, p, accuracy))
    is_outside = distance.mean() > _INSIDE_SHARE * accuracy.max()
    ax.set_xlabel("atoms per target")
    ax.set_ylabel(f"{'excess error' if is_outside else 'error'} in $\\ell_{{{written(p)}}}$")
    ax.set_xlim(left=0, auto=None)
    legend(ax, *ax.get_legend_handles_labels())
    return lines


def _check_path(path: Sequence[Decomposition]) -> None:
    if len(path) == 0 or not all(isinstance(result, Decomposition) for result in path):
        raise ValueError("path must hold one or more Decomposition, as from sparsity_path.")
    if len(counts := {len(result.error) for result in path}) > 1:
        raise ValueError(
            f"The results in path must share their targets, but have {sorted(counts)} rows."
        )


def _along_path(
    path: Sequence[Decomposition], solved: Ints, distance: Floats, p: float
) -> tuple[Floats, Floats]:
    """Return the mean cardinality and accuracy of each result, the least accurate first."""
    cardinality = np.array([result.cardinality[solved].mean() for result in path])
    accuracy = np.array([_accuracy(result.error[solved], distance, p).mean() for result in path])
    order = np.argsort(-accuracy, kind="stable")
    return cardinality[order], accuracy[order]


def _along_history(
    result: Decomposition, solved: Ints, distance: Floats, p: float
) -> tuple[Floats, Floats]:
    """Return the mean cardinality and accuracy at each step. A finished target keeps its last."""
    if result.history is None:
        raise ValueError(
            "One Decomposition makes a curve only with history=True. For several tolerances, "
            "pass the list that sparsity_path returns."
        )
    histories = [result.history[target] for target in solved]
    length = max(map(len, histories))
    cardinality, accuracy = np.zeros((2, length))
    for history, dist in zip(histories, distance, strict=True):
        padded = history[np.minimum(np.arange(length), len(history) - 1)]
        cardinality += padded["cardinality"]
        accuracy += _accuracy(padded["error"], dist, p)
    return cardinality / len(histories), accuracy / len(histories)


def _accuracy(error: Floats, distance: Floats, p: float) -> Floats:
    """Return the least eps whose guarantee these errors meet."""
    excess = np.maximum(error - distance, 0)
    return np.sqrt(excess) * np.sqrt(error + distance) if 2 <= p < np.inf else excess


def _draw_bound(ax: Axes, atoms: Matrix, p: float, accuracy: Floats) -> Line2D:
    """Draw how many atoms suffice, over the range of a curve's accuracies."""
    from matplotlib.lines import Line2D

    atoms = atoms.tocsr() if sparse.issparse(atoms) else np.asarray(atoms)
    if (is_dead := np.isnan(as_floats(atoms[:1])[0])).any():
        atoms = atoms[:, ~is_dead]
    tolerances = np.geomspace(accuracy.max(), accuracy[accuracy > 0].min(), _BOUND_POINTS)
    counts = max_cardinalities(Dictionary(atoms), p, tolerances)
    label = "upper bound"
    if counts[0] > ax.get_xlim()[1]:
        span = " to ".join(f"{count:,}" for count in sorted({counts[0], counts[-1]}))
        label += f":\n{span} atoms"  # This stays true if a later curve widens the axes.
    line = Line2D(counts, tolerances, linestyle="--", color="0.4", label=label)
    ax.add_artist(line)  # Unlike ax.plot, this does not stretch the axes.
    return line


def heatmap(
    cv_results: Mapping[str, Any],
    *,
    score: str = "score",
    x: str = "eps",
    y: str = "p",
    ax: Axes | None = None,
) -> AxesImage:
    """Draw a search's mean held-out score over `p` and `eps`, and frame the best cell.

    If the search varies other parameters too, a cell shows the best score over them. A cell that
    was not searched, or whose fits failed, is left blank.

    Parameters
    ----------
    cv_results : dict or DataFrame
        The ``cv_results_`` of a fitted search.
    score : str, default="score"
        Which score to draw, if the search's `scoring` is a dict: one of its keys.
    x : str, default="eps"
        The parameter across. A pipeline's prefix may be left out: "eps" finds "code__eps".
    y : str, default="p"
        The parameter up the side.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.image.AxesImage
        The cells, with their colour bar as ``colorbar``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skcara import SparseProjector, plot
    >>> X = np.random.default_rng(0).normal(size=(30, 3))
    >>> search = GridSearchCV(SparseProjector(), {"p": [2, np.inf], "eps": [0.1, 0.3, 1]}).fit(X)
    >>> image = plot.heatmap(search.cv_results_)
    >>> [label.get_text() for label in image.axes.get_yticklabels()]
    ['2', '∞']
    """
    scores = _mean_scores(cv_results, score)
    candidates = list(cv_results["params"])
    across, up = _full_name(x, candidates), _full_name(y, candidates)
    columns, rows = _values(across, candidates), _values(up, candidates)
    table = np.full((len(rows), len(columns)), np.nan)
    for candidate, value in zip(candidates, scores, strict=True):
        if across in candidate and up in candidate:
            cell = rows.index(_tick(candidate[up])), columns.index(_tick(candidate[across]))
            table[cell] = np.fmax(table[cell], value)
    if not np.isfinite(table).any():
        raise ValueError(f"No candidate that sets both {across} and {up} has a finite score.")

    ax = axes(ax)
    at_x = tick_places(ax, "x", [*map(written, columns)])
    at_y = tick_places(ax, "y", [*map(written, rows)])
    # A shared axis may also have values that only another search tried.
    shape = [int(max(ticks)) + 1 for ticks in (ax.get_yticks(), ax.get_xticks())]
    searched, table = table, np.full(shape, np.nan)
    table[np.ix_(at_y, at_x)] = searched
    image = ax.imshow(table, origin="lower", aspect="auto")
    ax.set_xlabel(x, **AS_TEXT)
    ax.set_ylabel(y, **AS_TEXT)
    ax.figure.colorbar(image, ax=ax).set_label(_caption(score, candidates, {across, up}), **AS_TEXT)
    _write_scores(ax, image, table)
    _frame_best(ax, table)
    return image


def _full_name(name: str, candidates: list[dict[str, Any]]) -> str:
    searched = sorted(set().union(*candidates))
    if name in searched:
        return name
    matches = [full for full in searched if full.endswith(f"__{name}")]
    if len(matches) != 1:
        problem = "several parameters" if matches else "no parameter"
        raise ValueError(
            f"The search has {problem} named {name!r}. Choose x and y from {matches or searched}."
        )
    return matches[0]


def _tick(value: Any) -> float | str:
    """Return a parameter's value in a form that can be hashed and sorted."""
    return value if is_real(value) else str(value)


def _values(name: str, candidates: list[dict[str, Any]]) -> list[float | str]:
    """Return a parameter's distinct values: numbers in order, then words like "auto"."""
    values = {_tick(candidate[name]) for candidate in candidates if name in candidate}
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def _caption(score: str, candidates: list[dict[str, Any]], drawn: set[str]) -> str:
    others = sorted(set().union(*candidates) - drawn)
    varied = [name.split("__")[-1] for name in others if len(_values(name, candidates)) > 1]
    caption = "mean test score" if score == "score" else f"mean test score: {score}"
    return f"{caption}\n(best over {', '.join(varied)})" if varied else caption


def _write_scores(ax: Axes, image: AxesImage, table: Floats) -> None:
    is_light = image.to_rgba(table)[..., :3] @ _LUMA > 0.5
    for row, column in np.argwhere(np.isfinite(table)):
        color = "black" if is_light[row, column] else "white"
        ax.text(column, row, f"{table[row, column]:.4g}", ha="center", va="center", color=color)


def _frame_best(ax: Axes, table: Floats) -> None:
    from matplotlib.patches import Rectangle

    row, column = np.argwhere(table == np.nanmax(table))[0]
    corner = (column - 0.5, row - 0.5)
    ax.add_patch(Rectangle(corner, 1, 1, fill=False, color="C3", lw=2.5, clip_on=False, zorder=3))
