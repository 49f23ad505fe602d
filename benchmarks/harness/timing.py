"""Times one contender, in Python or in R, by the same rule.

A contender is repeated until it has used ``BUDGET_SECONDS`` or run ``MOST_RUNS`` times. The first
run warms it up, and its time is the median of the others. One that uses the whole budget in its
first run is not repeated.
"""

import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.case import Data, Peer

BUDGET_SECONDS = 1.0
MOST_RUNS = 12


class NotInstalled(Exception):
    """The peer is not on this machine."""


class OverLimit(BaseException):
    """The peer was stopped. Not an Exception, which a peer's own handlers could swallow."""


def _typical(seconds: list[float]) -> float:
    return statistics.median(seconds[1:] or seconds)


@contextmanager
def _stopped_after(limit: float | None) -> Iterator[None]:
    if limit is None or not hasattr(signal, "setitimer"):
        yield
        return

    def stop(*_: object) -> None:
        raise OverLimit

    previous = signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def time_python(
    run: Callable[[], Any],
    *,
    cpu: bool,
    compiles: bool = False,
    limit: float | None = None,
    most_runs: int = MOST_RUNS,
) -> tuple[float, Any]:
    """The seconds that ``run`` takes, and what it gives."""
    clock = time.process_time if cpu else time.perf_counter
    seconds: list[float] = []
    while True:
        with _stopped_after(None if compiles and not seconds else limit):
            start = clock()
            estimates = run()
            seconds.append(clock() - start)
        spent = sum(seconds[1:] if compiles else seconds)
        if len(seconds) >= most_runs or spent >= BUDGET_SECONDS:
            return _typical(seconds), estimates


def time_r(peer: Peer, data: Data, *, cpu: bool, limit: float | None) -> tuple[float, Any]:
    """The seconds that the peer's R code takes, and the array that it gives."""
    if shutil.which(peer.rscript) is None:
        raise NotInstalled("R")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for variable, value in vars(data).items():
            if isinstance(value, np.ndarray | int | float):
                _write_array(folder / f"{variable}.input", np.asarray(value))
        (folder / "setup.R").write_text(peer.setup)
        (folder / "run.R").write_text(str(peer.run))
        script = Path(__file__).with_name("peer.R")
        options = [peer.needs or "base", BUDGET_SECONDS, MOST_RUNS, "cpu" if cpu else "wall"]
        with (
            (folder / "log").open("w") as log,
            subprocess.Popen(
                [peer.rscript, script, *map(str, options)],
                cwd=folder,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            ) as process,
        ):
            assert process.stdout is not None
            # The limit starts once R has loaded its packages and the data.
            if next((line for line in process.stdout if line[:1] == "@"), "") == "@absent\n":
                raise NotInstalled(f"R package {peer.needs}")
            try:
                process.communicate(timeout=limit and limit + 2 * BUDGET_SECONDS)
            except subprocess.TimeoutExpired:
                process.kill()
                raise OverLimit from None
        if process.returncode:
            raise RuntimeError((folder / "log").read_text().strip()[-500:])
        return _typical(list(_read_array(folder / "seconds"))), _read_array(folder / "estimates")


def _write_array(path: Path, array: np.ndarray) -> None:
    """Doubles: the number of axes, their lengths, then the values in R's column order."""
    with path.open("wb") as file:
        np.array([array.ndim, *array.shape], dtype=float).tofile(file)
        np.asarray(array, dtype=float).ravel(order="F").tofile(file)


def _read_array(path: Path) -> np.ndarray:
    raw = np.fromfile(path)
    start = 1 + int(raw[0])
    return raw[start:].reshape(raw[1:start].astype(int), order="F")
