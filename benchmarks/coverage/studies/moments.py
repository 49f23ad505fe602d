"""Quantiles by moments in panels of 200 units.

The cells are the medians. ``python -m benchmarks.coverage.studies.moments`` prints the quartiles
too, with the jackknife on half of the samples, and how often clean data get notes and warnings.
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mmstats
from benchmarks.coverage import linear
from benchmarks.coverage.cell import Cell

UNITS, PERIODS = 200, (3, 5, 10)
LAWS = ("normal", "heteroskedastic")


def draw(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    """The units' effects go with x1; unless the law is normal, the spread grows with both."""
    unit, year = np.divmod(np.arange(n), n // UNITS)
    own = rng.uniform(-1, 1, UNITS)[unit]
    x1, x2 = own / 2 + rng.uniform(-1.5, 1.5, n), rng.normal(size=n)
    spread = 1 + linear.SPREAD_SLOPE * (x1 + own / 2) * (law != "normal")
    y = 2 * own + year / 5 + x1 + effect * x2 + spread * rng.normal(size=n)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "unit": unit, "year": year})


def fit(frame: pd.DataFrame, terms: str, q: Any = 0.5) -> Any:
    return mmstats.mmqreg(f"y ~ {terms} | unit + year", frame).fit(q)


def cells() -> Iterator[Cell]:
    for law, periods in product(LAWS, PERIODS):
        name = f"mmqreg 0.5, {periods} periods"
        yield Cell(name, law, UNITS * periods, partial(draw, law), fit, 1.0, has_lr_test=False)


def _judged(result: Any, law: str) -> Any:
    """At each quantile, whether x1's interval covers, and its estimate's error."""
    truth = 1 + linear.SPREAD_SLOPE * special.ndtri(result.q) * (law != "normal")
    low, high = result.conf_int().to_numpy()[::2].T
    return np.array([(low <= truth) & (truth <= high), result.params.to_numpy()[0] - truth])


def _figures(judged: list[Any]) -> list[str]:
    return [f"{100 * rate:.1f} ({bias:+.3f})" for rate, bias in np.mean(judged, axis=0).T]


def _row(law: str, periods: int, samples: int) -> str:
    plain, corrected, noted, warned = [], [], 0, 0
    for sample in range(samples):
        frame = draw(law, np.random.default_rng([periods, sample]), UNITS * periods, 0.0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = fit(frame, "x1 + x2", [0.5, 0.25, 0.75])
            plain.append(_judged(result, law))
            if law != "normal" and periods > 3 and sample % 2:  # Else there is no bias to remove.
                quartiles = result.model.fit([0.25, 0.75])
                corrected.append(_judged(quartiles.split_panel_jackknife("year"), law))
        noted += any("not positive" in note for note in result._record.notes)
        warned += bool(caught)
    rates = [f"{100 * count / samples:.1f}" for count in (noted, warned)]
    figures = _figures(plain) + (_figures(corrected) if corrected else ["", ""])
    return f"| {' | '.join([law, str(periods), *figures, *rates])} |"


def _alarms(law: str, n: int, samples: int) -> str:
    """Without effects: how many fits of clean data warn."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for sample in range(samples):
            frame = linear.draw(law, np.random.default_rng([n, sample]), n, 0.0)
            mmstats.mmqreg("y ~ x1 + x2", frame).fit().cov_params()
    return f"{law}, n = {n}: {len(caught)} warnings in {samples} samples"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    samples = parser.parse_args().samples
    print("| errors | periods | 0.5 | 0.25 | 0.75 | jackknife 0.25 | 0.75 | note | warning |")
    for law, periods in product(LAWS, PERIODS):
        print(_row(law, periods, samples), flush=True)
    for law, n in product(linear.LAWS[:3], (30, 100, 1000)):
        print(_alarms(law, n, samples // 5), flush=True)


if __name__ == "__main__":
    main()
