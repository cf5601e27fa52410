"""The library's warnings and its refusal of an answer, as Python's."""

import inspect
import warnings

from numpy.linalg import LinAlgError


class AccuracyError(LinAlgError):
    """An answer would have no correct digit, or misses the tolerance of ``solve`` or ``factor``."""


class AccuracyWarning(RuntimeWarning):
    """A tolerance was not met, or a result may be far from the original operator's."""


def warn(messages: list[str]) -> None:
    """Issues them at the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=level)
