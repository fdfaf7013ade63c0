"""A search's scores over two of its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from skcara._search import mean_scores
from skcara._typing import Floats
from skcara._validation.constraints import is_real
from skcara.plot._canvas import axes, written
from skcara.plot._labels import AS_TEXT

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

# The share of each of red, green and blue in how light a colour looks.
_LUMA = (0.299, 0.587, 0.114)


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
    scores = mean_scores(cv_results, score)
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
    image = ax.imshow(table, origin="lower", aspect="auto")
    ax.set_xticks(range(len(columns)), [written(value) for value in columns], **AS_TEXT)
    ax.set_yticks(range(len(rows)), [written(value) for value in rows], **AS_TEXT)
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
