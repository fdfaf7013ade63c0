"""Pictures of convex weights: those of one target, and those of many."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from skcara._input.arrays import check_matrix, check_weights
from skcara._input.constraints import COUNT
from skcara._input.labels import feature_labels
from skcara._result import Decomposition
from skcara._typing import Array, Floats, Matrix
from skcara.plot._canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.container import BarContainer

# As many names of groups as fit under axes of the default size.
_LEGEND_COLUMNS = 4


def weights(
    W: Matrix,
    *,
    names: Sequence[Any] | None = None,
    max_bars: int = 20,
    ax: Axes | None = None,
) -> BarContainer:
    """Draw one target's weights as bars, named by atom, with the heaviest on top.

    Parameters
    ----------
    W : array-like or sparse matrix of shape (n_atoms,) or (1, n_atoms), or Decomposition
        The weights of one target.
    names : sequence of length n_atoms, default=None
        The atoms' names, such as ``get_feature_names_out()``. None takes the labels of a Series or
        a frame, and otherwise numbers the atoms.
    max_bars : int, default=20
        The most bars to draw. If the support is larger, the last bar sums its lightest atoms.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.container.BarContainer
        The bars, from the top down.

    Examples
    --------
    >>> from skcara import plot
    >>> bars = plot.weights([0.25, 0, 0.75], names=["Utah", "Ohio", "Nevada"])
    >>> [label.get_text() for label in bars[0].axes.get_yticklabels()]
    ['Nevada', 'Utah']
    """
    COUNT.check("max_bars", max_bars)
    row, atom_names = _named_weights(W, names)
    if row.shape[0] != 1:
        raise ValueError(
            f"W holds the weights of {row.shape[0]} targets. Pass one row, or use plot.simplex."
        )
    order = np.argsort(-row.data, kind="stable")
    lengths, labels = row.data[order], [atom_names[atom] for atom in row.indices[order]]
    if row.nnz > max_bars:
        named = max_bars - 1
        lengths = np.append(lengths[:named], lengths[named:].sum())
        labels = [*labels[:named], f"{row.nnz - named} others"]

    ax = axes(ax)
    # Positions, not categories: two atoms may share a name.
    bars = ax.barh(range(len(lengths)), lengths, tick_label=labels)
    if row.nnz > max_bars:
        bars[-1].set_color("0.7")
    ax.bar_label(bars, fmt="%.3g", padding=3)
    ax.set(xlabel="weight", ylabel="atom")
    ax.margins(x=0.2)  # Room for the longest bar's number.
    ax.yaxis.set_inverted(True)
    return bars


def simplex(
    W: Matrix,
    *,
    names: Sequence[Any] | None = None,
    groups: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> PathCollection:
    """Draw the atoms as the corners of a regular polygon, and each target at its mix of them.

    With up to three atoms, a position determines the weights. With more, different weights can
    share a position, so only targets near the rim can be read off.

    Parameters
    ----------
    W : array-like or sparse matrix of shape (n_targets, n_atoms), or Decomposition
        The weights, on two or more atoms. The corners run clockwise from the top.
    names : sequence of length n_atoms, default=None
        The atoms' names. None takes the columns of a frame, and otherwise numbers the atoms.
    groups : array-like of shape (n_targets,), default=None
        A class for each target, shown by colour and in a legend.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    **style
        Passed on to ``Axes.scatter``: for example ``c=values`` colours by a number.

    Returns
    -------
    matplotlib.collections.PathCollection
        The targets.

    Examples
    --------
    >>> from skcara import plot
    >>> points = plot.simplex([[1, 0, 0], [0.5, 0.5, 0]], names=["sand", "silt", "clay"])
    >>> points.get_offsets().round(2).tolist()
    [[0.0, 1.0], [0.43, 0.25]]
    """
    W, atom_names = _named_weights(W, names)
    n_targets, n_atoms = W.shape
    if n_atoms < 2:
        raise ValueError("A simplex plot needs at least 2 atoms, but W has 1 column.")
    if groups is not None:
        _check_groups(groups, n_targets, style)

    ax = axes(ax)
    angles = 2 * np.pi * np.arange(n_atoms) / n_atoms
    corners = np.column_stack([np.sin(angles), np.cos(angles)])
    _draw_polygon(ax, corners, atom_names)
    if groups is not None:
        style["c"] = _draw_legend_of_groups(ax, np.asarray(groups))
    x, y = (W @ corners).T
    return ax.scatter(x, y, **{"s": 14, "alpha": 0.75, "zorder": 3, **style})


def _named_weights(W: Matrix, names: Any) -> tuple[sparse.csr_matrix, list[str]]:
    """Return weights as CSR, and a name for each of their atoms."""
    W = W.weights if isinstance(W, Decomposition) else W
    matrix = check_matrix(W, "W", single_row=True)
    n_atoms = matrix.shape[1]
    if names is None:
        names = feature_labels(W) or range(n_atoms)
    if len(names) != n_atoms:
        raise ValueError(f"There are {len(names)} names, but W has {n_atoms} atoms.")
    return check_weights(matrix, "W", n_atoms), [str(name) for name in names]


def _check_groups(groups: Any, n_targets: int, style: dict[str, Any]) -> None:
    if np.shape(groups) != (n_targets,):
        raise ValueError(
            f"groups must hold one class for each of the {n_targets} targets; "
            f"got the shape {np.shape(groups)}."
        )
    if style.keys() & {"c", "color"}:
        raise ValueError("groups sets the colours, so it cannot be given with c or color.")


def _draw_polygon(ax: Axes, corners: Floats, names: list[str]) -> None:
    from matplotlib.patches import Polygon

    ax.add_patch(Polygon(corners, facecolor="0.97", edgecolor="0.5"))
    for (x, y), name in zip(corners, names, strict=True):
        ax.plot([0, x], [0, y], color="0.87", linewidth=0.8)
        # A name hangs away from the centre, clear of the targets however long it is.
        ax.annotate(
            name,
            (x, y),
            xytext=(7 * x, 7 * y),
            textcoords="offset points",
            ha="left" if x > 0.1 else "right" if x < -0.1 else "center",
            va="bottom" if y > 0.6 else "top" if y < -0.6 else "center",
        )
    ax.update_datalim(1.2 * corners)  # Room for the names. Margins would yield to the aspect.
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _draw_legend_of_groups(ax: Axes, groups: Array) -> Floats:
    """Give each group a colour and an entry in the legend, and return each target's colour."""
    from matplotlib import colormaps
    from matplotlib.lines import Line2D

    classes, members = np.unique(groups, return_inverse=True)
    palette = colormaps["tab10"]
    if len(classes) > palette.N:
        palette = colormaps["turbo"].resampled(len(classes))
    handles = [Line2D([], [], marker="o", ls="", color=palette(i)) for i in range(len(classes))]
    # Below the axes, as long names of atoms reach out at the sides.
    ax.legend(
        handles,
        [str(name) for name in classes],
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=_LEGEND_COLUMNS,
        frameon=False,
    )
    return palette(members)
