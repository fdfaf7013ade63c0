"""Pictures of weights: one target's as bars, and many targets' in a polygon."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._result import Decomposition
from skcara._typing import CSR, Floats, Matrix
from skcara._validation.arrays import check_matrix, check_weights
from skcara._validation.constraints import COUNT, FLAG, is_integer
from skcara._validation.containers import library, shape_of
from skcara._validation.labels import are_positions, feature_labels, row_labels
from skcara.plot import _canvas as canvas
from skcara.plot._canvas import AS_TEXT, aligned, text_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection
    from matplotlib.container import BarContainer

# As many letters as fit in a legend under axes of the default size. A marker takes about ten.
_LEGEND_WIDTH = 72
_NO_GROUP_COLOR = (0.8, 0.8, 0.8, 1.0)


def weights(
    W: Matrix,
    *,
    target: Any = None,
    names: Sequence[Any] | None = None,
    max_bars: int = 20,
    ax: Axes | None = None,
) -> BarContainer:
    """Draw one target's weights as bars, named by atom, with the heaviest on top.

    On axes that share their y axis, an atom has the same row in each. The first picture sets the
    order, and atoms that only later ones use go below.

    Parameters
    ----------
    W : array-like or sparse matrix of shape (n_atoms,) or (n_targets, n_atoms), or Decomposition
        The weights. A target with no data has none, and its picture says so.
    target : label or int, default=None
        Which target to draw, if there are several: its name or, failing that, its position.
    names : sequence of length n_atoms, default=None
        The atoms' names. None takes a result's `atom_names` or the labels of a Series or a frame,
        and otherwise numbers the atoms.
    max_bars : int, default=20
        The most bars to draw. If the support is larger, the last bar sums its lightest atoms.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.container.BarContainer
        The bars, heaviest first.

    Examples
    --------
    >>> from skcara import plot
    >>> bars = plot.weights([0.25, 0, 0.75], names=["Utah", "Ohio", "Nevada"])
    >>> [label.get_text() for label in bars[0].axes.get_yticklabels()]
    ['Nevada', 'Utah']
    """
    COUNT.check("max_bars", max_bars)
    named = _named_weights(W, names)
    row = named.matrix[at := _position(named, target)]
    order = np.argsort(-row.data, kind="stable")
    lengths, labels = row.data[order], [named.atoms[atom] for atom in row.indices[order]]
    if row.nnz > max_bars:
        shown = max_bars - 1
        lengths = np.append(lengths[:shown], lengths[shown:].sum())
        labels = [*labels[:shown], f"{row.nnz - shown} others"]

    ax = canvas.axes(ax)
    bars = ax.barh(canvas.tick_places(ax, "y", labels), lengths)
    if row.nnz > max_bars:
        bars[-1].set_color("0.7")
    if row.nnz:
        ax.bar_label(bars, fmt="%.3g", padding=3)
    else:
        ax.text(0.5, 0.5, "no data", ha="center", color="0.4", transform=ax.transAxes)
        ax.update_datalim([(0, 0), (1, 0)])
    if named.targets is not None and not are_positions(named.targets) and not ax.get_title():
        ax.set_title(text_of(named.targets[at]), **AS_TEXT)
    ax.set(xlabel="weight", ylabel="atom")
    ax.margins(x=0.2)  # Room for the longest bar's number.
    ax.yaxis.set_inverted(True)
    return bars


class _NamedWeights(NamedTuple):
    matrix: CSR  # A target with no data has an empty row.
    atoms: list[str]
    targets: list[Any] | None


def _named_weights(W: Matrix, names: Any) -> _NamedWeights:
    """Return checked weights, with the names that they or the caller give to their atoms."""
    if hasattr(type(W), "fit"):
        raise TypeError("W must be weights, not a model. Pass what its transform returns.")
    if isinstance(W, Decomposition):
        W, atoms, targets = W.weights, W.atom_names, W.target_names
    elif len(shape_of(W)) == 1:  # A row taken from a frame carries its label as its name.
        name = W.name if library(W) == "pandas" else None
        atoms, targets = feature_labels(W), None if name is None else [name]
    else:
        atoms, targets = feature_labels(W), row_labels(W)
    matrix = _convex_or_empty(check_matrix(W, "W", single_row=True))
    n_atoms = matrix.shape[1]
    if names is None:
        names = range(n_atoms) if atoms is None else atoms
    elif len(names := aligned(names, "names", atoms)) != n_atoms:
        raise ValueError(f"There are {len(names)} names, but W has {n_atoms} atoms.")
    targets = None if targets is None else list(targets)
    return _NamedWeights(matrix, [text_of(name) for name in names], targets)


def _convex_or_empty(matrix: Matrix) -> CSR:
    """Check the rows as convex weights, but for those that are all zero."""
    matrix = sparse.csr_matrix(matrix.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    is_empty = np.diff(matrix.indptr)[:, None] == 0
    # An extra atom takes the weight of the empty rows, so that an error names the right row.
    padded = sparse.hstack([matrix, sparse.csr_matrix(is_empty)], format="csr")
    return check_weights(padded, "W", padded.shape[1])[:, :-1]


def _position(named: _NamedWeights, target: Any) -> int:
    n_targets = named.matrix.shape[0]
    if target is None:
        if n_targets == 1:
            return 0
        raise ValueError(
            f"W holds the weights of {n_targets} targets. Pass one row, choose one with target=, "
            "or use plot.simplex."
        )
    rows = [at for at, name in enumerate(named.targets or []) if text_of(name) == text_of(target)]
    if len(rows) > 1:
        raise ValueError(f"The targets at {rows} are all named {target!r}. Pass one row.")
    if rows:
        return rows[0]
    if is_integer(target) and -n_targets <= target < n_targets:
        return int(target)
    raise ValueError(f"target={target!r} is not the name or position of any of W's {n_targets}.")


def simplex(
    W: Matrix,
    *,
    names: Sequence[Any] | None = None,
    groups: Any = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> PathCollection:
    """Draw the atoms as the corners of a regular polygon, and each target at its mix of them.

    With up to three atoms, a position determines the weights. With more, different weights can
    share a position, so only targets near the rim can be read off.

    Parameters
    ----------
    W : array-like or sparse matrix of shape (n_targets, n_atoms), or Decomposition
        The weights, on two or more atoms. The corners run clockwise from the top. A target with no
        data is left out.
    names : sequence of length n_atoms, default=None
        The atoms' names. None takes a result's `atom_names` or the columns of a frame, and
        otherwise numbers the atoms. For a sparse matrix, pass ``model.get_feature_names_out()``.
    groups : array-like of shape (n_targets,), default=None
        A class for each target, shown by colour and in a legend; a missing one is grey. A Series
        or an xarray is matched to the targets' names by its labels. A pandas categorical keeps its
        order.
    colorbar : bool, default=True
        Whether numbers given as `c` get a colour bar.
    ax : matplotlib.axes.Axes, default=None
        Where to draw. None makes a new figure.
    **style
        Passed on to ``Axes.scatter``: for example ``c=values`` colours by a number, with NaN in
        grey. A Series is matched as `groups` is.

    Returns
    -------
    matplotlib.collections.PathCollection
        The targets, with their colour bar, if any, as ``colorbar``.

    Examples
    --------
    >>> from skcara import plot
    >>> points = plot.simplex([[1, 0, 0], [0.5, 0.5, 0]], names=["sand", "silt", "clay"])
    >>> points.get_offsets().round(2).tolist()
    [[0.0, 1.0], [0.43, 0.25]]
    """
    FLAG.check("colorbar", colorbar)
    W, atom_names, target_names = _named_weights(W, names)
    n_targets, n_atoms = W.shape
    if n_atoms < 2:
        raise ValueError("A simplex plot needs at least 2 atoms, but W has 1 column.")
    style = {key: aligned(value, key, target_names) for key, value in style.items()}
    dtype: Any = getattr(groups, "dtype", None)
    categories = dtype.categories if hasattr(dtype, "ordered") else ()  # Those of pandas.
    if groups is not None:
        if (shape := np.shape(groups := aligned(groups, "groups", target_names))) != (n_targets,):
            wanted = f"one class for each of the {n_targets} targets"
            raise ValueError(f"groups must hold {wanted}; got the shape {shape}.")
        if style.keys() & {"c", "color"}:
            raise ValueError("groups sets the colours, so it cannot be given with c or color.")

    ax = canvas.axes(ax)
    angles = 2 * np.pi * np.arange(n_atoms) / n_atoms
    corners = np.column_stack([np.sin(angles), np.cos(angles)])
    _draw_polygon(ax, corners, atom_names)
    if groups is not None:
        style["c"] = _group_colors(ax, groups, categories)
    x, y = np.where(np.diff(W.indptr) > 0, (W @ corners).T, np.nan)
    style = {"s": 14, "alpha": 0.75, "zorder": 3, "plotnonfinite": True, **style}
    points = ax.scatter(x, y, **style)
    if points.get_array() is not None and not points.cmap.get_bad()[3]:  # Else NaN would vanish.
        points.set_cmap(points.cmap.with_extremes(bad=_NO_GROUP_COLOR))
    if colorbar and points.get_array() is not None:
        name = getattr(style["c"], "name", None)
        bar = ax.figure.colorbar(points, ax=ax, location="bottom", shrink=0.5)
        bar.set_label("" if name is None else text_of(name), **AS_TEXT)
    return points


def _group_colors(ax: Axes, groups: Any, categories: Sequence[Any]) -> Floats:
    """Return each target's colour, and draw a legend in the order of any `categories`."""
    from matplotlib.lines import Line2D

    # NaN, NaT, pandas' NA and a masked entry are those for which `g == g` is not True.
    groups = [g if (same := g == g) is True or same is np.True_ else None for g in groups]
    order = list(categories).index if len(categories) else canvas.numbers_then_words
    classes = sorted(set(groups) - {None}, key=order)
    colors = dict(zip(classes, canvas.palette(len(classes)), strict=True))
    if None in groups:
        colors[None] = _NO_GROUP_COLOR
    handles = [Line2D([], [], marker="o", ls="", color=color) for color in colors.values()]
    labels = ["missing" if group is None else text_of(group) for group in colors]
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}  # Names reach out at the sides.
    n_columns = _LEGEND_WIDTH // (10 + max(map(len, labels)))
    canvas.legend(ax, handles, labels, ncols=min(max(n_columns, 1), 4), **below)
    return np.array([colors[group] for group in groups])


def _draw_polygon(ax: Axes, corners: Floats, names: list[str]) -> None:
    from matplotlib.patches import Polygon

    ax.add_patch(Polygon(corners, facecolor="0.97", edgecolor="0.5"))
    for (x, y), name in zip(corners, names, strict=True):
        ax.plot([0, x], [0, y], color="0.87", linewidth=0.8)
        # Each name extends away from the centre, so that a long one covers no target.
        ha = "left" if x > 0.1 else "right" if x < -0.1 else "center"
        va = "bottom" if y > 0.6 else "top" if y < -0.6 else "center"
        canvas.write_beside(ax, name, (x, y), (7 * x, 7 * y), ha=ha, va=va)
    ax.update_datalim(1.2 * corners)  # Room for the names. An equal aspect may remove margins.
    canvas.equal_scales(ax)
    ax.set_axis_off()
