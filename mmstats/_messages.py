"""Helpers that keep warnings and argument errors uniform."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from types import FrameType
from typing import Any, TypeVar, cast

from mmstats.errors import MMStatsWarning

_PACKAGE = os.path.dirname(__file__) + os.sep
_Function = TypeVar("_Function", bound=Callable[..., Any])


class Unavailable(ValueError, AttributeError):
    """An attribute that this fit lacks: reading it says why, and ``hasattr`` is false."""


def caller_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and how far up it is from our caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


_QUIET = ContextVar("quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Give none of our warnings in this thread. Unlike a filter, it touches no global state."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[MMStatsWarning]) -> str:
    """Warn at the user's own line, and return the message for a summary's notes."""
    if not _QUIET.get():
        warnings.warn(message, category, stacklevel=caller_frame()[1] + 1)
    return message


def did_you_mean(word: object, known: Iterable[object], cutoff: float = 0.6) -> str:
    """A sentence that offers the nearest known spelling, or nothing if none is near."""
    by_lower = {str(name).lower(): name for name in known}
    word = str(word).lower()
    close = difflib.get_close_matches(word, by_lower, cutoff=cutoff)
    # "nonrobust" is near "robust" in spelling alone.
    close = [name for name in close if not name.startswith("non") or word.startswith("n")]
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listed(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, with a count of the rest."""
    shown = [repr(item.item() if hasattr(item, "item") else item) for item in items]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def choose(argument: str, value: object, choices: Iterable[str]) -> str:
    """The choice that ``value`` spells in any case; else an error that lists them."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and choice.lower() == value.lower():
            return choice
    raise ValueError(
        f"{argument} must be one of {listed(choices, len(choices))}, not {value!r}."
        + did_you_mean(value, choices)
    )


def whole_number(argument: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
        raise ValueError(f"{argument} must be a whole number, at least {least}, not {value!r}.")
    return int(cast(int, value))


def reject_unknown(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Raise a TypeError that names the known keyword nearest to an unknown one."""
    known = list(known)
    for name in given:
        if name not in known:
            hint = did_you_mean(name, known, 0.4) or f" It takes {listed(known, 30) or 'none'}."
            raise TypeError(f"{owner} got an unexpected keyword argument {name!r}.{hint}")


def spelled_out(function: _Function) -> _Function:
    """Let ``inspect.signature`` and notebooks see the keywords of ``**options: Unpack[...]``."""
    signature = inspect.signature(function)
    *named, last = signature.parameters.values()
    shared = function.__globals__[last.annotation.removeprefix("Unpack[").removesuffix("]")]
    for name, kind in shared.__annotations__.items():
        named.append(
            inspect.Parameter(name, last.KEYWORD_ONLY, default=..., annotation=kind.__forward_arg__)
        )
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    return function


@functools.cache
def keywords(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(
        name for name in inspect.signature(function).parameters if name not in ("self", "cls")
    )


def strict_keywords(function: _Function) -> _Function:
    """Make a misspelt keyword of a public function name the nearest right one."""
    name = function.__name__

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        if kwargs and not kwargs.keys() <= set(keywords(function)):
            owner = name
            if "." in function.__qualname__:
                owner = f"{getattr(args[0], '__name__', type(args[0]).__name__)}.{name}"
            reject_unknown(owner.removesuffix(".__init__") + "()", kwargs, keywords(function))
        return function(*args, **kwargs)

    return cast(_Function, checked)
