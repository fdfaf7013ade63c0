"""A decomposition in the plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from skcara._input.arrays import as_floats, check_matrix
from skcara._result import Decomposition
from skcara._typing import Floats, Matrix
from skcara.plot._canvas import axes, legend_beside

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def hull(X: Matrix, result: Decomposition, *, ax: Axes | None = None) -> dict[str, Artist]:
    """Draw 2-D atoms and their hull, with each target joined to its approximation.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_targets, 2)
        The targets. The columns of a frame name the axes.
    result : Decomposition
        Their decomposition. For a domain, the hull drawn is that of the vertices found.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    dict of matplotlib.artist.Artist
        Under the keys ``"hull"``, ``"atoms"``, ``"support"`` (the atoms that some target uses),
        ``"residuals"``, ``"targets"`` and ``"approximations"``.

    Examples
    --------
    >>> from skcara import plot, project
    >>> X = [[2.0, 2.0]]
    >>> drawn = plot.hull(X, project(X, [[0, 0], [2, 0], [0, 2]]))
    >>> drawn["approximations"].get_offsets().round(6).tolist()
    [[1.0, 1.0]]
    """
    targets = as_floats(check_matrix(X, "X", single_row=True))
    _check_result(result, targets)
    atoms, approximations = as_floats(result.atoms), as_floats(result.reconstruct())
    support = atoms[np.unique(result.weights.indices)]

    ax = axes(ax)
    from matplotlib.collections import LineCollection

    residuals = LineCollection(
        list(np.stack([targets, approximations], axis=1)), colors="C3", linewidths=0.8
    )
    drawn: dict[str, Artist] = {
        "hull": ax.fill(*_outline(atoms).T, facecolor="0.94", edgecolor="0.6", zorder=0)[0],
        "atoms": _scatter(ax, atoms, s=12, color="0.6"),
        "support": _scatter(ax, support, s=26, color="0.15"),
        "residuals": ax.add_collection(residuals),
        "targets": _scatter(ax, targets, marker="x", color="C3", zorder=4),
        # A ring leaves in view the target or the atom that it falls on.
        "approximations": _scatter(
            ax, approximations, s=70, facecolor="none", edgecolor="C0", linewidth=1.5, zorder=3
        ),
    }
    for name, artist in drawn.items():
        artist.set_label(name)
    first, second = getattr(X, "columns", ("feature 0", "feature 1"))
    ax.set(xlabel=first, ylabel=second)
    ax.set_aspect("equal", adjustable="datalim")  # Or the nearest point would not look nearest.
    legend_beside(ax, handles=list(drawn.values()))
    return drawn


def _check_result(result: Decomposition, targets: Floats) -> None:
    if not isinstance(result, Decomposition):
        raise TypeError(
            "result must be a Decomposition, as from project or an estimator's decompose; "
            f"got {type(result).__name__}."
        )
    if targets.shape[1] != 2 or result.atoms.shape[1] != 2:
        raise ValueError(
            f"plot.hull draws 2 features, but X has {targets.shape[1]} and the atoms have "
            f"{result.atoms.shape[1]}. For more, use plot.simplex."
        )
    if len(targets) != len(result.error):
        raise ValueError(f"X has {len(targets)} targets, but result has {len(result.error)}.")


def _scatter(ax: Axes, points: Floats, **style: Any) -> Artist:
    return ax.scatter(points[:, 0], points[:, 1], **style)


def _outline(atoms: Floats) -> Floats:
    """Return the vertices of the atoms' hull, in order around it."""
    try:
        return atoms[ConvexHull(atoms).vertices]
    except QhullError:  # The atoms lie on a line, so their hull is the segment between its ends.
        along = atoms[:, np.ptp(atoms, axis=0).argmax()]
        return atoms[[along.argmin(), along.argmax()]]
