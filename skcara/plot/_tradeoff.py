"""What accuracy costs in atoms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from skcara._input.constraints import EXPONENT, FLAG
from skcara._result import Decomposition
from skcara._typing import Floats, Matrix
from skcara.bounds import max_cardinality
from skcara.plot._canvas import axes, legend_beside, written

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Each point of the bound takes a pass over the atoms. This many make a smooth curve.
_BOUND_POINTS = 24
# With more points than this, their markers merge into a thick line.
_MOST_MARKERS = 40


def tradeoff(
    path: Sequence[Decomposition] | Decomposition,
    *,
    p: float,
    bound: bool = True,
    label: str = "measured",
    ax: Axes | None = None,
) -> list[Line2D]:
    """Draw accuracy against cardinality, both as means over the targets, beside the bound.

    Accuracy is what `eps` limits. For a target in the hull that is its error. For one at a distance
    ``dist``, it is ``sqrt(error**2 - dist**2)`` if 2 ≤ p < ∞ and otherwise ``error - dist``, with
    the best lower bound in `path` standing for ``dist``.

    Parameters
    ----------
    path : list of Decomposition, or Decomposition
        Results for the same targets at several tolerances, as from `skcara.sparsity_path`, or one
        result with ``history=True``, which gives a point for each step.
    p : float
        The norm that the results were computed in.
    bound : bool, default=True
        Whether to draw `skcara.bounds.max_cardinality` for the results' atoms. For a domain those
        are only the vertices that were found.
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
    if isinstance(path, Decomposition):
        atoms, (cardinality, accuracy) = path.atoms, _along_history(path, p)
    else:
        _check_path(path)
        atoms = min(path, key=lambda result: result.error.sum()).atoms
        cardinality, accuracy = _along_path(path, p)

    ax = axes(ax)
    marker = "o" if len(accuracy) <= _MOST_MARKERS else ""
    lines = ax.plot(cardinality, accuracy, marker=marker, markersize=4, label=label)
    if accuracy.any():  # Exact answers alone have no place on a log scale, and need no bound.
        ax.set_yscale("log")
        if bound:
            lines += ax.plot(*_bound(atoms, p, accuracy), "--", color="0.4", label="upper bound")
    ax.set(xlabel="atoms per target", ylabel=f"accuracy in $\\ell_{{{written(p)}}}$")
    ax.set_xlim(left=0, auto=None)
    legend_beside(ax)
    return lines


def _check_path(path: Sequence[Decomposition]) -> None:
    if len(path) == 0 or not all(isinstance(result, Decomposition) for result in path):
        raise ValueError("path must hold one or more Decomposition, as from sparsity_path.")
    if len(counts := {len(result.error) for result in path}) > 1:
        raise ValueError(
            f"The results in path must share their targets, but have {sorted(counts)} rows."
        )


def _along_path(path: Sequence[Decomposition], p: float) -> tuple[Floats, Floats]:
    """Return the mean cardinality and accuracy of each result, the least accurate first."""
    distance = np.max([result.lower_bound for result in path], axis=0)
    cardinality = np.array([result.cardinality.mean() for result in path])
    accuracy = np.array([_accuracy(result.error, distance, p).mean() for result in path])
    order = np.argsort(-accuracy, kind="stable")
    return cardinality[order], accuracy[order]


def _along_history(result: Decomposition, p: float) -> tuple[Floats, Floats]:
    """Return the mean cardinality and accuracy at each step. Finished targets stay put."""
    if result.history is None:
        raise ValueError(
            "One Decomposition makes a curve only with history=True. For several tolerances, "
            "pass the list that sparsity_path returns."
        )
    length = max(map(len, result.history))
    cardinality, accuracy = np.zeros((2, length))
    for history, distance in zip(result.history, result.lower_bound, strict=True):
        padded = history[np.minimum(np.arange(length), len(history) - 1)]
        cardinality += padded["cardinality"]
        accuracy += _accuracy(padded["error"], distance, p)
    return cardinality / len(result.history), accuracy / len(result.history)


def _accuracy(error: Floats, distance: Floats, p: float) -> Floats:
    """Return the least eps whose guarantee these errors meet."""
    excess = np.maximum(error - distance, 0)
    return np.sqrt(excess) * np.sqrt(error + distance) if 2 <= p < np.inf else excess


def _bound(atoms: Matrix, p: float, accuracy: Floats) -> tuple[list[int], Floats]:
    """Return how many atoms suffice, over the range of a curve's accuracies."""
    tolerances = np.geomspace(accuracy.max(), accuracy[accuracy > 0].min(), _BOUND_POINTS)
    exact, counts = max_cardinality(atoms, p=p, eps=0), []
    for eps in tolerances:
        counts.append(max_cardinality(atoms, p=p, eps=eps))
        if counts[-1] == exact:  # No finer accuracy takes more.
            break
    return counts + [exact] * (len(tolerances) - len(counts)), tolerances
