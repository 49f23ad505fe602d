"""One cell of the simulation: a model, an error law and a sample size."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import mmstats

# With one more, a multiple of 40, so that the 95% limits are draws and need no interpolation.
REPLICATES = 119
# One sample in this many is drawn a second time, under the alternative.
POWER_EVERY = 4


@dataclass(frozen=True)
class Cell:
    """``draw(rng, n, effect)`` gives a data frame with columns x1 and x2, where x2's slope is
    ``effect``. ``fit(frame, terms)`` fits the right-hand side ``terms``. ``target`` is the slope
    of x1 that minimizes the model's expected loss, and ``term`` its name among the params.
    """

    model: str
    errors: str
    n: int
    draw: Callable[[np.random.Generator, int, float], Any]
    fit: Callable[[Any, str], Any]
    target: float
    term: Any = "x1"
    # The alternative's slope, times the square root of n.
    signal: float = 4.0
    has_lr_test: bool = True

    @property
    def name(self) -> str:
        return f"{self.model}, {self.errors}, n = {self.n}"


def _covers(result: Any, cell: Cell) -> bool:
    low, high = result.conf_int().loc[cell.term]
    return bool(low <= cell.target <= high)


def _rejects(full: Any, frame: Any, cell: Cell) -> bool:
    return bool(full.compare_lr_test(cell.fit(frame, "x1")).pvalue < 0.05)


def simulate(cell: Cell, samples: int, bootstrap: bool = True) -> dict[str, Any]:
    """The cell's rates. A fit that fails counts as an interval that misses, and is reported."""
    covered, resampled, rejected, detected = [], [], [], []
    failed = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmstats.MMStatsWarning)
        for sample in range(samples):
            rng = np.random.default_rng([zlib.crc32(cell.name.encode()), sample])
            frame = cell.draw(rng, cell.n, 0.0)
            full = cell.fit(frame, "x1 + x2")
            covered.append(_covers(full, cell))
            try:
                if cell.has_lr_test:
                    rejected.append(_rejects(full, frame, cell))
                if bootstrap:
                    resampled.append(_covers(full.bootstrap(REPLICATES, seed=sample), cell))
                if cell.has_lr_test and sample % POWER_EVERY == 0:
                    frame = cell.draw(rng, cell.n, cell.signal / np.sqrt(cell.n))
                    detected.append(_rejects(cell.fit(frame, "x1 + x2"), frame, cell))
            except ValueError:
                failed += 1
    return {
        "model": cell.model,
        "errors": cell.errors,
        "n": cell.n,
        "samples": samples,
        "default": float(np.mean(covered)),
        "bootstrap": sum(resampled) / samples if bootstrap else None,
        "size": float(np.mean(rejected)) if cell.has_lr_test else None,
        "power": float(np.mean(detected)) if cell.has_lr_test else None,
        "failed": failed,
    }
