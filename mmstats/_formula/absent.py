"""A stand-in for data that are not here: left on Dask's workers, or out of a saved file."""

from __future__ import annotations

from typing import Any, NoReturn


class Absent:
    """Raises ``error(reason)`` at any attempt to use it."""

    def __init__(self, reason: str, error: type[Exception] = ValueError) -> None:
        self._reason, self._error = reason, error

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise self._error(self._reason)

    __array__ = __call__ = __getitem__ = __iter__ = __len__ = __matmul__ = _refuse
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()

    def __repr__(self) -> str:
        return f"<absent: {self._reason}>"
