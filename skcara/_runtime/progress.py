"""The bar that `verbose` shows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def progress_bar(verbose: bool | int, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """Give a function that advances a bar with the rate and the time left, if `verbose`."""
    if not verbose:
        yield lambda count: None
        return
    from tqdm.auto import tqdm  # Imported late, as it slows every start.

    with tqdm(total=total, unit=unit) as bar:
        yield bar.update
