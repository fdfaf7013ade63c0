"""A block of targets and everything that the stages share while they work on it."""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

from skcara._hulls import Hull
from skcara._hulls.terms import Terms
from skcara._solvers.answers import Answers
from skcara._typing import Array, Floats
from skcara._validation.options import Options


@dataclass
class Block:
    """`targets` are in the data's units, and may have gaps if the options allow.

    `plain` marks the targets that `terms` does not stretch, or is None if all are so. `unit` is
    the length in the data's units of a length of 1 to the solvers: one, or one for each target.
    """

    hull: Hull
    options: Options
    targets: Floats
    terms: Terms
    plain: Array | None
    unit: Floats | float
    answers: Answers
    cancelled: threading.Event | None
    events: list[Floats] = field(default_factory=list)
    products: Floats | None = None  # With each atom, or −∞ if forbidden: the Gram kernel's.
    gains: Floats | None = None  # What each target is multiplied by, if anything.
    tied: Array | None = None  # The rows whose ties were settled, if any were.
    anchored: bool = False  # Whether the last atom is in every answer, and does not count.

    def scaled(self, rows: Array | slice) -> Floats:
        """Return these targets in the hull's scaling, not yet stretched."""
        X = self.targets[rows]
        X = X if self.gains is None else X * self.gains[rows, None]
        return self.hull.scaling.enter(X, gaps=self.options.nan_policy == "omit")

    def enter(self, rows: Array | slice) -> tuple[Floats, Terms]:
        """Return these targets in their own coordinates, and their terms."""
        terms = self.terms.take(rows)
        return terms.apply(self.scaled(rows)), terms

    def check_cancelled(self) -> None:
        """Stop this thread if another has failed or the user has interrupted."""
        if self.cancelled is not None and self.cancelled.is_set():
            raise CancelledError
