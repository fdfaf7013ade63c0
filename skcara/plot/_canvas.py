"""What the pictures share: their axes, legends, colours and way of writing numbers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from skcara._validation.constraints import is_real
from skcara.plot._labels import AS_TEXT

if TYPE_CHECKING:
    from matplotlib.artist import Artist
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


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **place: Any) -> None:
    """Draw a legend of plain text: unless told where, beside the axes, so that it hides nothing."""
    place = place or {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
    # The labels go in afterwards, or Matplotlib may drop those that start with an underscore.
    drawn = ax.legend(handles, [""] * len(labels), frameon=False, **place)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)


def palette(count: int) -> list[Any]:
    """Return so many colours, all different."""
    from matplotlib import colormaps

    colors = colormaps["tab10"]
    if count > colors.N:
        colors = colormaps["turbo"].resampled(count)
    return [colors(i) for i in range(count)]


def written(value: Any) -> str:
    """Return a parameter's value as a label."""
    if not is_real(value):
        return str(value)
    return "∞" if value == math.inf else f"{value:.4g}"
