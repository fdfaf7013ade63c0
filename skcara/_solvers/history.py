"""The record of every iterate, for `history=True`."""

import numpy as np

from skcara._typing import Array, Floats

_ENTRY = np.dtype([("error", np.float64), ("lower_bound", np.float64), ("cardinality", np.int64)])
NO_STEPS = np.empty(0, _ENTRY)

# An event is a row of: target, step, error, lower bound, cardinality.
EVENT_WIDTH = 5


def histories(events: list[Floats], n_targets: int, unit: Floats | float) -> list[Array]:
    """Sort events into one array for each target. Of those for one iterate, the last counts."""
    table = np.concatenate(events)
    table = table[np.lexsort((table[:, 1], table[:, 0]))]  # Stable, so the last stays last.
    is_last = np.append((table[1:, :2] != table[:-1, :2]).any(axis=1), True)
    target, _, error, bound, cardinality = table[is_last].T
    unit = np.broadcast_to(unit, n_targets)[target.astype(np.int64)]
    entries = np.empty(len(target), _ENTRY)
    entries["error"], entries["cardinality"] = unit * error, cardinality
    entries["lower_bound"] = unit * np.minimum(bound, error)
    return np.split(entries, np.searchsorted(target, np.arange(1, n_targets)))
