"""Warnings, shown at the user's own line."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class InputWarning(UserWarning):
    """The input is valid, but probably does not mean what was intended.

    The answer is right for the problem as it was posed. The message gives the likely mistake and
    its remedy. If the input is as you meant it, filter this class.

    Examples
    --------
    >>> import warnings
    >>> import skcara
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", skcara.InputWarning)
    ...     weights = skcara.SparseProjector().fit_transform([[0, 0], [1, 0], [0, 1]])
    """


def warn(message: str | Warning, category: type[Warning] = InputWarning) -> None:
    """Warn at the line that called into the package."""
    warnings.warn(message, category, stacklevel=users_frame()[0])


def users_frame() -> tuple[int, FrameType]:
    """Return the frame that called into the package, and its stack level for the caller."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and _is_internal(frame):
        level, frame = level + 1, frame.f_back
    return level, frame


def _is_internal(frame: FrameType) -> bool:
    """Whether the frame is the package's, or that of a pipeline or wrapper around it."""
    library = frame.f_globals.get("__name__", "").partition(".")[0]
    return frame.f_code.co_filename.startswith(_PACKAGE) or library in ("sklearn", "joblib")
