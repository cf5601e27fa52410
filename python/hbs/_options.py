"""The library's options as keyword arguments."""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from . import _native
from ._rows import real_number, whole_number

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _truth(value: Any, name: str) -> bool:
    """Text counts as the program reads it, since ``bool("no")`` is true."""
    truth = _native.is_yes(name, value) if isinstance(value, str) and value else bool(value)
    if truth is None:
        raise ValueError(f"{name} is {value!r}; it must be True or False.")
    return truth


_CONVERSIONS: dict[str, Callable[[Any, str], Any]] = {
    "Switch": _truth,
    "Choice": _truth,
    "Count": whole_number,
    "Real": real_number,
    "Path": lambda value, _: os.fsdecode(value),
}


class Table:
    """The options that the library declares for one kind of work."""

    def __init__(self, of_iteration: bool) -> None:
        self._options = {name: (kind, words) for name, kind, words in _native.declared_options(of_iteration)}

    def given(self, arguments: dict[str, Any], *others: str) -> dict[str, Any]:
        """The options among a function's arguments, but for these others."""
        return {name: arguments[name] for name in self._options if name not in others}

    def converted(self, given: dict[str, Any]) -> dict[str, Any]:
        """With the types that the compiled code expects. ``None`` is the default of each."""
        return {name: self._convert(name, value) for name, value in given.items() if value is not None}

    def kinds(self) -> list[tuple[str, str]]:
        return [(name, kind) for name, (kind, _) in self._options.items()]

    def _convert(self, name: str, value: Any) -> Any:
        return _CONVERSIONS[self._options[name][0]](value, name)

    def described(self, function: _Function) -> _Function:
        """Ends a function's docstring with the library's words on each option that it does not describe itself."""
        text, parameters = inspect.cleandoc(function.__doc__ or ""), inspect.signature(function).parameters
        for name, (_, words) in self._options.items():
            if name in parameters and f"\n    {name}:" not in text:
                text += "\n" + textwrap.fill(f"{name}: {words}", 116, initial_indent=" " * 4, subsequent_indent=" " * 8)
        function.__doc__ = text
        return function


COMPRESSION = Table(False)
ITERATION = Table(True)
