"""What the pictures share: axes, legends, colours, and the user's labels."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from skcara._result import Decomposition
from skcara._typing import Matrix
from skcara._validation.arrays import check_matrix, check_weights
from skcara._validation.constraints import is_real
from skcara._validation.labels import are_positions, feature_labels, row_labels
from skcara._validation.warning import warn

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Matplotlib reads what stands between two dollar signs as mathematics, unless told this.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}

# How scikit-learn numbers the columns of our estimators' output, and what a reader calls them.
_NUMBERED = {
    r"archetypalanalysis(\d+)$": r"archetype \1",
    r"sparse(?:projector|convexapproximator)(\d+)$": r"atom \1",
}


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


class NamedWeights(NamedTuple):
    matrix: sparse.csr_matrix  # A target with no data has an empty row.
    atoms: list[str]
    targets: list[Any] | None


def text_of(label: Any) -> str:
    """Return a label as a reader would write it."""
    if isinstance(label, tuple):
        return ", ".join(map(text_of, label))
    text = str(label).removesuffix(" 00:00:00")
    for pattern, readable in _NUMBERED.items():
        text = re.sub(pattern, readable, text)
    return text


def named_weights(W: Matrix, names: Any) -> NamedWeights:
    """Return checked weights, with the names that they or the caller give to their atoms."""
    if isinstance(W, Decomposition):
        W, atoms, targets = W.weights, W.atom_names, W.target_names
    elif np.ndim(W) == 1:  # A row taken from a frame carries its label as its name.
        name = getattr(W, "name", None) if hasattr(W, "iloc") else None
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
    return NamedWeights(matrix, [text_of(name) for name in names], targets)


def aligned(values: Any, name: str, labels: Iterable[Any] | None) -> Any:
    """Return a Series in the order of these labels. Anything else goes by position."""
    if labels is None or not hasattr(values, "iloc"):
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
    if len(labels) != len(index) or not absent:
        raise ValueError(
            f"The index of {name} {cause}. Give it W's labels, or pass {name}.to_numpy() to go by "
            "position."
        )
    warn(
        f"The index of {name} {cause}, so it is matched by position. Give it W's labels, or pass "
        f"{name}.to_numpy() if that is meant."
    )
    return values


def _convex_or_empty(matrix: Matrix) -> sparse.csr_matrix:
    """Check the rows as convex weights, but for those that are all zero."""
    matrix = sparse.csr_matrix(matrix.astype(np.float64))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    is_empty = np.diff(matrix.indptr)[:, None] == 0
    # An extra atom takes the weight of the empty rows, so that an error names the right row.
    padded = sparse.hstack([matrix, sparse.csr_matrix(is_empty)], format="csr")
    return check_weights(padded, "W", padded.shape[1])[:, :-1]
