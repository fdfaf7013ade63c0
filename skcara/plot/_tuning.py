"""Pictures for choosing `p` and `eps`: error against cardinality, and a search's scores."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from skcara._hulls import Dictionary
from skcara._result import Decomposition, Status
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import EXPONENT, FLAG, as_floats
from skcara.bounds._general import max_cardinalities
from skcara.metrics import _mean_scores
from skcara.plot import _canvas as canvas
from skcara.plot._canvas import AS_TEXT, numbers_then_words, tick_places, written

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
# The letters that fit along a colour bar of the default size, and across a cell.
_CAPTION_WIDTH, _TICK_WIDTH = 36, 16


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
    if len(results) == 0 or not all(isinstance(result, Decomposition) for result in results):
        raise ValueError("path must hold one or more Decomposition, as from sparsity_path.")
    if len(sizes := sorted({len(result.error) for result in results})) > 1:
        raise ValueError(f"The results in path must share their targets, but have {sizes} rows.")
    solved = np.flatnonzero(results[0].status != Status.NO_DATA)
    if not len(solved):
        raise ValueError("No target in path has any data, so there is no curve to draw.")
    finest = min(results, key=lambda result: result.error[solved].sum())
    distance = np.max([result.lower_bound[solved] for result in results], axis=0)
    if isinstance(path, Decomposition):
        cardinality, accuracy = _along_history(path, solved, distance, p)
    else:
        results = sorted(path, key=lambda r: -_accuracy(r.error[solved], distance, p).mean())
        cardinality = np.array([r.cardinality[solved].mean() for r in results])
        accuracy = np.array([_accuracy(r.error[solved], distance, p).mean() for r in results])

    ax = canvas.axes(ax)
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
    canvas.legend(ax, *ax.get_legend_handles_labels())
    return lines


def _along_history(result: Decomposition, solved: Ints, distance: Floats, p: float) -> Floats:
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
    return np.array([cardinality, accuracy]) / len(histories)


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
    y: str | None = "p",
    ax: Axes | None = None,
) -> AxesImage:
    """Draw a search's mean held-out score over `p` and `eps`, and frame the best cell.

    If the search varies other parameters too, a cell shows the best score over them. A cell that
    was not searched, or whose fits failed, is left blank. A search of one parameter is one row.

    Of a halving search, a cell shows the last round that it reached. A score from before the final
    round rests on fewer resources, so it is pale and in brackets, and is never framed.

    Parameters
    ----------
    cv_results : dict or DataFrame
        The ``cv_results_`` of a fitted search.
    score : str, default="score"
        Which score to draw, if the search's `scoring` is a dict: one of its keys.
    x : str, default="eps"
        The parameter across. A pipeline's prefix may be left out: "eps" finds "code__eps".
    y : str or None, default="p"
        The parameter up the side. None draws one row.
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
    rounds = np.asarray(cv_results.get("iter", np.zeros(len(scores))))
    first_round = candidates[: sum(rounds == min(rounds))]  # Later, the resource varies.
    searched = set().union(*candidates)
    varied = {name for name in searched if len(_values(name, first_round)) > 1}
    short = {name.split("__")[-1] for name in searched}
    if len(varied or searched) == 1 and y == "p" and not {x, y} <= short:  # It has no second axis.
        x, y = min(varied or searched).split("__")[-1] if x == "eps" else x, None
    across, up = _full_name(x, candidates), "" if y is None or y == x else _full_name(y, candidates)
    candidates = [{"": "", **candidate} for candidate in candidates]
    columns, rows = _values(across, candidates), _values(up, candidates)
    best: dict[tuple[int, int], tuple[float, float]] = {}  # A cell's last round, and score in it.
    for candidate, *found in zip(candidates, rounds, scores, strict=True):
        if across in candidate and up in candidate and np.isfinite(found[1]):
            side, foot = (numbers_then_words(candidate[name]) for name in (up, across))
            cell = rows.index(side), columns.index(foot)
            best[cell] = max((found[0], found[1]), best.get(cell, (-1, 0)))
    if not best:
        raise ValueError(f"No candidate that sets both {across} and {up} has a finite score.")

    ax = canvas.axes(ax, None if up else (6.4, 2.8))
    from matplotlib.patches import Rectangle

    at_x = tick_places(ax, "x", [textwrap.fill(written(each), _TICK_WIDTH) for _, each in columns])
    at_y = tick_places(ax, "y", [textwrap.fill(written(each), _TICK_WIDTH) for _, each in rows])
    # A shared axis may also have values that only another search tried.
    shape = [int(max(ticks)) + 1 for ticks in (ax.get_yticks(), ax.get_xticks())]
    table, cells = np.full(shape, np.nan), np.full(shape, "", object)
    is_final = np.zeros(shape, bool)
    last, top = max(best.values())
    for (row, column), (reached, value) in best.items():
        at = at_y[row], at_x[column]
        table[at], is_final[at] = value, reached == last
        cells[at] = f"{value:.4g}" if is_final[at] else f"({value:.4g})"
    image = ax.imshow(table, origin="lower", aspect="auto", alpha=np.where(is_final, 1, 0.25))
    ax.set_xlabel(x, **AS_TEXT)
    ax.set_ylabel(str(y) if up else "", **AS_TEXT)
    caption = _caption(score, varied - {across, up}, min(best.values())[0] < last)
    ax.figure.colorbar(image, ax=ax).set_label(caption, **AS_TEXT)
    canvas.write_cells(ax, image, cells.tolist())
    row, column = np.argwhere(is_final & (table == top))[0] - 0.5
    frame = Rectangle((column, row), 1, 1, fill=False, color="C3", lw=2.5, clip_on=False, zorder=3)
    ax.add_patch(frame)
    return image


def _full_name(name: str, candidates: list[dict[str, Any]]) -> str:
    if name in (searched := sorted(set().union(*candidates))):
        return name
    matches = [full for full in searched if full.endswith(f"__{name}")]
    if len(matches) != 1:
        problem = "several parameters" if matches else "no parameter"
        found = f"The search has {problem} named {name!r}."
        raise ValueError(f"{found} Choose x and y from {matches or searched}.")
    return matches[0]


def _values(name: str, candidates: list[dict[str, Any]]) -> list[tuple[bool, Any]]:
    """Return the keys of a parameter's distinct values, in order."""
    return sorted({numbers_then_words(each[name]) for each in candidates if name in each})


def _caption(score: str, others: set[str], has_earlier_rounds: bool) -> str:
    lines = ["mean test score" if score == "score" else f"mean test score: {score}"]
    if others:
        lines.append(f"(best over {', '.join(name.split('__')[-1] for name in sorted(others))})")
    lines += ["in brackets: from an earlier round"] * bool(has_earlier_rounds)
    return "\n".join(textwrap.fill(line, _CAPTION_WIDTH) for line in lines)
