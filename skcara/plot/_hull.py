"""A decomposition in the plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from skcara._result import Decomposition, Status
from skcara._typing import Floats, Ints, Matrix
from skcara._validation import as_floats, check_matrix
from skcara._validation.labels import are_positions, feature_labels
from skcara.plot._canvas import AS_TEXT, axes, equal_scales, legend, text_of, write_beside

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Equal scales show distances truly. Above this ratio of the ranges they would flatten the picture.
_MOST_OBLONG = 4
# More names than this, of targets or of atoms in use, would hide each other.
_MOST_NAMES = 15


def hull(X: Matrix, result: Decomposition, *, ax: Axes | None = None) -> dict[str, Artist]:
    """Draw 2-D atoms and their hull, with each target joined to its approximation.

    The axes have one scale, unless the features' ranges differ so much that this would flatten the
    picture. A few targets and atoms in use get their names, if they have any.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_targets, 2)
        The targets. The columns of a frame name the axes. A target that lacks one feature is a
        line across the picture, and one with no data is left out.
    result : Decomposition
        Their decomposition. For a domain, the hull drawn is that of the vertices found.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    dict of matplotlib.artist.Artist
        Under the keys ``"hull"``, ``"atoms"``, ``"support"`` (the atoms that some target uses),
        ``"residuals"``, ``"targets"`` and ``"approximations"``. With missing values there is
        ``"incomplete"`` too, and with ``fit_scale`` there is ``"scaling"``, which joins each
        approximation to its point in the hull.

    Examples
    --------
    >>> from skcara import plot, project
    >>> X = [[2.0, 2.0]]
    >>> drawn = plot.hull(X, project(X, [[0, 0], [2, 0], [0, 2]]))
    >>> drawn["approximations"].get_offsets().round(6).tolist()
    [[1.0, 1.0]]
    """
    targets = as_floats(check_matrix(X, "X", finite=False, single_row=True))
    _check_result(result, targets)
    atoms, used = as_floats(result.atoms), np.unique(result.weights.indices)
    is_solved = (result.status != Status.NO_DATA)[:, None]
    approximations = np.where(is_solved, as_floats(result.reconstruct()), np.nan)
    # A missing value adds nothing to the residual.
    filled = np.where(np.isnan(targets), approximations, targets)

    # A hollow marker does not hide a target or an atom at the same point.
    ax, hollow = axes(ax), {"facecolor": "none", "edgecolor": "C0", "linewidth": 1.5}
    drawn: dict[str, Artist] = {
        "hull": ax.fill(*_outline(atoms).T, facecolor="0.94", edgecolor="0.6", zorder=0)[0],
        "atoms": _scatter(ax, atoms, s=12, color="0.6"),
        "support": _scatter(ax, atoms[used], s=26, color="0.15"),
        "residuals": _join(ax, filled, approximations, colors="C3"),
        "targets": _scatter(ax, targets, marker="x", color="C3", zorder=4),
        "approximations": _scatter(ax, approximations, s=70, zorder=3, **hollow),
    }
    if result.scale is not None:
        in_hull = result.weights @ atoms
        drawn["scaling"] = _join(ax, in_hull, approximations, colors="C0", linestyles=":")
    shown = np.vstack([atoms, filled, approximations])
    low, high = np.nanmin(shown, axis=0), np.nanmax(shown, axis=0)
    if len(incomplete := targets[np.isnan(targets).sum(axis=1) == 1]):
        ends = (np.where(np.isnan(incomplete), end, incomplete) for end in (low, high))
        drawn["incomplete"] = _join(ax, *ends, colors="C3", linestyles="--")
    for name, artist in drawn.items():
        artist.set_label(name)
    _write_names(ax, result.atom_names, atoms, used, "0.15")
    _write_names(ax, result.target_names, filled, np.flatnonzero(is_solved), "C3")
    first, second = feature_labels(X) or ("feature 0", "feature 1")
    ax.set_xlabel(text_of(first), **AS_TEXT)
    ax.set_ylabel(text_of(second), **AS_TEXT)
    if max(high - low) <= _MOST_OBLONG * min(high - low):
        equal_scales(ax)
    legend(ax, list(drawn.values()), list(drawn))
    return drawn


def _check_result(result: Decomposition, targets: Floats) -> None:
    if not isinstance(result, Decomposition):
        wanted = "a Decomposition, as from project or an estimator's decompose"
        raise TypeError(f"result must be {wanted}; got {type(result).__name__}.")
    if targets.shape[1] != 2 or result.atoms.shape[1] != 2:
        raise ValueError(
            f"plot.hull draws 2 features, but X has {targets.shape[1]} and the atoms have "
            f"{result.atoms.shape[1]}. For more, use plot.simplex."
        )
    if len(targets) != len(result.error):
        raise ValueError(f"X has {len(targets)} targets, but result has {len(result.error)}.")
    if np.isinf(targets).any():
        raise ValueError("X contains infinity, which has no place in the picture.")
    if np.isnan(as_floats(result.atoms)).any():
        raise ValueError("plot.hull draws 2 features, but one of them is NaN in the atoms.")


def _scatter(ax: Axes, points: Floats, **style: Any) -> Artist:
    return ax.scatter(points[:, 0], points[:, 1], **style)


def _join(ax: Axes, starts: Floats, ends: Floats, **style: Any) -> Artist:
    from matplotlib.collections import LineCollection

    segments = np.stack([starts, ends], axis=1)
    segments = segments[np.isfinite(segments).all(axis=(1, 2))]
    return ax.add_collection(LineCollection(list(segments), linewidths=0.8, **style))


def _write_names(ax: Axes, names: Any, points: Floats, rows: Ints, color: str) -> None:
    if len(rows) > _MOST_NAMES or names is None or are_positions(names):
        return
    for row in rows:
        write_beside(ax, text_of(list(names)[row]), points[row], (6, 5), color=color, size=9)
    ax.margins(0.1)


def _outline(atoms: Floats) -> Floats:
    """Return the vertices of the atoms' hull, in order around it."""
    try:
        spans = np.ptp(atoms, axis=0)  # Qhull takes features in very different units for a line.
        return atoms[ConvexHull((atoms - atoms[0]) / np.where(spans > 0, spans, 1)).vertices]
    except QhullError:  # The atoms lie on a line, so their hull is the segment between its ends.
        along = atoms[:, np.ptp(atoms, axis=0).argmax()]
        return atoms[[along.argmin(), along.argmax()]]
