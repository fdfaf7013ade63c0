"""The weights of one target."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skcara._typing import Matrix
from skcara._validation.constraints import COUNT, is_integer
from skcara._validation.labels import are_positions
from skcara.plot._canvas import axes
from skcara.plot._labels import AS_TEXT, NamedWeights, named_weights, text_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer


def weights(
    W: Matrix,
    *,
    target: Any = None,
    names: Sequence[Any] | None = None,
    max_bars: int = 20,
    ax: Axes | None = None,
) -> BarContainer:
    """Draw one target's weights as bars, named by atom, with the heaviest on top.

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
        The bars, from the top down.

    Examples
    --------
    >>> from skcara import plot
    >>> bars = plot.weights([0.25, 0, 0.75], names=["Utah", "Ohio", "Nevada"])
    >>> [label.get_text() for label in bars[0].axes.get_yticklabels()]
    ['Nevada', 'Utah']
    """
    COUNT.check("max_bars", max_bars)
    named = named_weights(W, names)
    at = _position(named, target)
    row = named.matrix[at]
    order = np.argsort(-row.data, kind="stable")
    lengths, labels = row.data[order], [named.atoms[atom] for atom in row.indices[order]]
    if row.nnz > max_bars:
        shown = max_bars - 1
        lengths = np.append(lengths[:shown], lengths[shown:].sum())
        labels = [*labels[:shown], f"{row.nnz - shown} others"]

    ax = axes(ax)
    bars = ax.barh(range(len(lengths)), lengths)  # Not categories: two atoms may share a name.
    ax.set_yticks(range(len(lengths)), labels, **AS_TEXT)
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


def _position(named: NamedWeights, target: Any) -> int:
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
