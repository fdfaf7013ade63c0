"""What the pictures share: axes, legends, colours, and the user's labels."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from skcara._typing import Ints
from skcara._validation import in_memory, is_real, library, warn
from skcara._validation.labels import are_positions

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

# Matplotlib reads what stands between two dollar signs as mathematics, unless told this.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

# How scikit-learn numbers the columns of our estimators' output, and what a reader calls them.
_NUMBERED = {
    r"archetypalanalysis(\d+)$": r"archetype \1",
    r"sparse(?:projector|convexapproximator)(\d+)$": r"atom \1",
}
# The share of each of red, green and blue in how light a colour looks.
_LUMA = (0.299, 0.587, 0.114)


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """Return `ax` or new axes. Call it before importing Matplotlib, which may be missing."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        message = "skcara.plot needs Matplotlib, which is the plot extra: pip install matplotlib."
        raise ImportError(message) from error
    return plt.subplots(figsize=size, layout="constrained")[1]


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **place: Any) -> None:
    """Draw a legend of plain text. By default it is beside the axes, where it hides nothing."""
    place = place or {"loc": "upper left", "bbox_to_anchor": (1.02, 1), "borderaxespad": 0}
    # The labels go in afterwards, or Matplotlib may drop those that start with an underscore.
    drawn = ax.legend(handles, [""] * len(labels), frameon=False, **place)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TEXT)


def palette(count: int) -> list[Any]:
    """Return `count` different colours."""
    from matplotlib import colormaps

    colors = colormaps["tab10"] if count <= 10 else colormaps["turbo"].resampled(count)
    return [colors(i) for i in range(count)]


def tick_places(ax: Axes, axis: str, labels: Sequence[str], **style: Any) -> Ints:
    """Put labels on the "x" or "y" axis, and return their positions.

    Axes that share an axis share its ticks. So a label that is there already keeps its position,
    and new ones follow the last. Equal labels in one call get a position each.
    """
    from matplotlib.category import StrCategoryLocator
    from matplotlib.ticker import FixedLocator

    ruler, ticks = getattr(ax, f"{axis}axis"), {}
    if isinstance(ruler.get_major_locator(), (FixedLocator, StrCategoryLocator)):
        at = ruler.get_majorticklocs()
        ticks = dict(zip(at, ruler.get_major_formatter().format_ticks(at), strict=True))
    unused = defaultdict(list)
    for place, label in ticks.items():
        if place >= 0 and place % 1 == 0:
            unused[label].append(int(place))
    new = itertools.count(math.floor(max([-1, *ticks])) + 1)
    places = [unused[label].pop(0) if unused[label] else next(new) for label in labels]
    ticks.update(zip(places, labels, strict=True))
    for each in getattr(ax, f"get_shared_{axis}_axes")().get_siblings(ax):
        getattr(each, f"set_{axis}ticks")([*ticks], [*ticks.values()], **AS_TEXT, **style)
    return np.array(places, np.int64)


def write_cells(ax: Axes, image: AxesImage, cells: Sequence[Sequence[str]], **style: Any) -> None:
    """Write a text on each cell of an image, in black or in white, whichever shows better."""
    is_light = image.to_rgba(np.asarray(image.get_array()))[..., :3] @ _LUMA > 0.5
    is_light |= np.less(1 if (alpha := image.get_alpha()) is None else alpha, 0.5)
    for row, column in np.argwhere(np.array(cells) != ""):
        color = "black" if is_light[row, column] else "white"
        ax.text(column, row, cells[row][column], ha="center", va="center", color=color, **style)


def write_beside(ax: Axes, text: str, point: Any, offset: Any, **style: Any) -> None:
    """Write plain text at an offset, in typographic points, from a point of the data."""
    ax.annotate(text, point, offset, textcoords="offset points", **AS_TEXT, **style)


def equal_scales(ax: Axes) -> None:
    """Give both axes one scale, by widening the limits or, if they are shared, by resizing `ax`."""
    shared = {*ax.get_shared_x_axes().get_siblings(ax), *ax.get_shared_y_axes().get_siblings(ax)}
    others = [each.get_position(original=True).bounds for each in shared - {ax}]
    is_twin = ax.get_position(original=True).bounds in others  # Matplotlib cannot resize a twin.
    ax.set_aspect("equal", adjustable="box" if others and not is_twin else "datalim")


def numbers_then_words(value: Any) -> tuple[bool, Any]:
    """Return a key that sorts values of mixed types, and can be hashed."""
    return (False, value) if is_real(value) else (True, text_of(value))


def written(value: Any) -> str:
    """Return a parameter's value as a label."""
    if not is_real(value):
        return str(value)
    return "∞" if value == math.inf else f"{value:.4g}"


def text_of(label: Any) -> str:
    """Return a label as a reader would write it."""
    if isinstance(label, tuple):
        return ", ".join(map(text_of, label))
    if library(label) == "xarray":  # An entry of an xarray is an array of no dimensions.
        return text_of(label.to_numpy()[()])
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    elif isinstance(label, bytes):
        label = label.decode(errors="replace")
    elif isinstance(label, float) and abs(label) < 1e6 and float(np.float32(label)) == label:
        label = np.float32(label)  # So that a float32 of 0.4 is not written as 0.4000000059604645.
    text = str(label).removesuffix(" 00:00:00")
    for pattern, readable in _NUMBERED.items():
        text = re.sub(pattern, readable, text)
    return text


def aligned(values: Any, name: str, labels: Iterable[Any] | None) -> Any:
    """Return a Series or a labelled xarray in the order of `labels`, and others as they are."""
    values = in_memory(values)
    if library(values) == "pyarrow":  # Iterating would give scalars of its own.
        return values.to_pylist()
    if library(values) == "xarray" and values.ndim == 1:
        # A coordinate is its own index, which says nothing about the order.
        has_labels = values.dims[0] in values.indexes and values.name != values.dims[0]
        values, labels = values.to_series(), labels if has_labels else None
    if labels is None or library(values) != "pandas":
        return values
    labels, index = list(labels), list(values.index)
    if labels == index:
        return values
    known = set(index)
    absent = [label for label in labels if label not in known]
    if not absent and len(known) == len(index):
        return values.iloc[values.index.get_indexer(labels)]
    if len(labels) == len(index) and (are_positions(labels) or are_positions(index)):
        return values
    cause = f"lacks the label {absent[0]!r} of W" if absent else "repeats labels, unlike W's"
    remedy = f"Give it W's labels, or pass {name}.to_numpy()"
    if len(labels) != len(index) or not absent:
        raise ValueError(f"The index of {name} {cause}. {remedy} to go by position.")
    warn(f"The index of {name} {cause}, so it is matched by position. {remedy} if that is meant.")
    return values
