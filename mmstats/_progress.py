"""Progress bars that appear only once work has run for a while."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY_SECONDS = 1.5


class Progress:
    """Counts finished steps, and imports tqdm only when a bar is due."""

    def __init__(self, label: str, total: int | None, enabled: bool, since: float) -> None:
        self._label, self._total = label, total
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.enabled = enabled and watched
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
        yield progress
    finally:
        progress.close()
