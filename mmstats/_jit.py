"""Numba compilation. Import this module late: it imports Numba."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from mmstats._progress import status_line

_Function = TypeVar("_Function", bound=Callable[..., Any])
_COMPILING = "Compiling a solver on its first use; this takes a few seconds"
_BAD_FILE = (OSError, EOFError, UnpicklingError)


class _OptionalCache(FunctionCache):
    """A full disk, or a file that is locked or cut short, costs a compilation and not the fit."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(*_BAD_FILE):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(*_BAD_FILE):
            super().save_overload(*arguments)


def jit(function: _Function) -> _Function:
    """Compile on first call, with a cache on disk wherever one can be written."""
    return cast(_Function, _kernel(function))


def jit_sums(function: _Function) -> _Function:
    """Like `jit`, but free to add in any order, without which a sum is not vectorized."""
    return cast(_Function, _kernel(function, ("reassoc", "contract")))


@cache
def _kernel(function: Callable[..., Any], liberties: tuple[str, ...] = ()) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    kernel: Any = numba.njit(fastmath=set(liberties), **options)(function)
    if kernel is function:  # NUMBA_DISABLE_JIT is set.
        return function
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(function)
    compiler = kernel._compiler
    compiler.compile = status_line(_COMPILING)(compiler.compile)
    return kernel
