"""A block of targets and everything that the stages share while they work on it."""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

from skcara._hulls import Hull
from skcara._input.options import Options
from skcara._solvers.answers import Answers
from skcara._typing import Floats, Ints


@dataclass
class Block:
    """`targets` are in the data's units. `excluded` is the atom that each may not use, or -1."""

    hull: Hull
    options: Options
    targets: Floats
    excluded: Ints
    answers: Answers
    cancelled: threading.Event | None
    events: list[Floats] = field(default_factory=list)

    def check_cancelled(self) -> None:
        """Stop this thread if another has failed or the user has interrupted."""
        if self.cancelled is not None and self.cancelled.is_set():
            raise CancelledError
