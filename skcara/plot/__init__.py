"""Pictures of weights, hulls, archetypes and searches. They need Matplotlib, the ``plot`` extra.

Each function draws on `ax`, or on a new figure, and returns the artists that it drew. Legends go
outside the axes, so make a figure of your own with ``layout="constrained"``.
"""

from skcara.plot._archetypes import description, explained_variance, profiles, selection
from skcara.plot._hull import hull
from skcara.plot._tuning import heatmap, tradeoff
from skcara.plot._weights import simplex, weights

__all__ = [
    "description",
    "explained_variance",
    "heatmap",
    "hull",
    "profiles",
    "selection",
    "simplex",
    "tradeoff",
    "weights",
]
