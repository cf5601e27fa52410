"""The library's warnings, as Python's."""

import inspect
import re
import warnings


class AccuracyWarning(RuntimeWarning):
    """A tolerance was not met, or a result may be far from the original operator's."""


def _in_python_terms(message: str) -> str:
    """With the program's flags named as arguments."""
    return re.sub(r"(?<![\w/.-])--([a-z][a-z-]+)", lambda flag: flag[1].replace("-", "_"), message)


def warn(messages: list[str]) -> None:
    """Issues them at the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(_in_python_terms(message), AccuracyWarning, stacklevel=level)
