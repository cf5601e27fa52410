"""The library's warnings, as Python's."""

import inspect
import warnings


class AccuracyWarning(RuntimeWarning):
    """A tolerance was not met, or a result may be far from the original operator's."""


def warn(messages: list[str]) -> None:
    """Issues them at the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, AccuracyWarning, stacklevel=level)
