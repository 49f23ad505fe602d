"""Progress bars that appear only once work has run for a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_DELAY_SECONDS = 1.5
# The ``progress`` of the call under way. Workers have none, and so say nothing.
_SHOWN: ContextVar[bool | None] = ContextVar("shown", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def showing(enabled: bool) -> Iterator[None]:
    """Let `status_line` show during this work, unless it or the work around it is to be quiet."""
    token = _SHOWN.set(bool(enabled) and _SHOWN.get() is not False)
    try:
        yield
    finally:
        _SHOWN.reset(token)


@contextmanager
def status_line(text: str) -> Iterator[None]:
    """Say at once what a long step with no count is, and clear the line after it."""
    if not (_SHOWN.get() and _is_watched()):
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=text, bar_format="{desc}", leave=False), showing(False):
        yield


class Progress:
    """Counts finished steps, and imports tqdm only when a bar is due."""

    def __init__(self, label: str, total: int | None, enabled: bool, since: float) -> None:
        self._label, self._total = label, total
        self.enabled = enabled and _is_watched()
        self._due = since + _DELAY_SECONDS if self.enabled else float("inf")
        self._done = 0
        self._bar: Any = None

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() >= self._due:
            # The text bar: tqdm's notebook widget warns when ipywidgets is absent.
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


@contextmanager
def progress_bar(
    label: str, total: int | None, enabled: bool = True, since: float | None = None
) -> Iterator[Progress]:
    """``since`` is when the work began, by `time.monotonic`, if this bar shows a later part."""
    progress = Progress(label, total, enabled, time.monotonic() if since is None else since)
    try:
        with showing(enabled):
            yield progress
    finally:
        progress.close()
