"""What the pictures share: their axes, legends and way of writing numbers."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from skcara._input.constraints import is_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: Axes | None) -> Axes:
    """Return `ax` or new axes. Call it before importing Matplotlib, which may be missing."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "skcara.plot needs Matplotlib, which is the plot extra: pip install matplotlib."
        ) from error
    return plt.subplots(layout="constrained")[1]


def legend_beside(ax: Axes, **options: Any) -> None:
    """Put the legend outside the axes, where it can hide nothing."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False, **options)


def written(value: Any) -> str:
    """Return a parameter's value as a label."""
    if not is_real(value):
        return str(value)
    return "∞" if value == math.inf else f"{value:.4g}"
