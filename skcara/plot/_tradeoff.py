"""What accuracy costs in atoms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from skcara._hulls import Dictionary
from skcara._result import Decomposition, Status
from skcara._typing import Floats, Ints, Matrix
from skcara._validation.arrays import as_floats
from skcara._validation.constraints import EXPONENT, FLAG
from skcara.bounds._dictionary import max_cardinalities
from skcara.plot._canvas import axes, legend, written

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# This many points make the bound a smooth curve.
_BOUND_POINTS = 24
# With more points than this, their markers merge into a thick line.
_MOST_MARKERS = 40
# A distance to the hull under this share of the errors is rounding.
_INSIDE_SHARE = 1e-9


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
    if accuracy.any():  # Exact answers alone have no place on a log scale, and need no bound.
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
    """Return the mean cardinality and accuracy at each step. Finished targets stay put."""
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
        label += f",\noff the scale at\n{span} atoms"
    line = Line2D(counts, tolerances, linestyle="--", color="0.4", label=label)
    ax.add_artist(line)  # Unlike ax.plot, this does not stretch the axes.
    return line
