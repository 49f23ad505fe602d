"""Instrumented quantiles and control functions.

``python -m benchmarks.coverage.instrumented [-k text] [--samples 2000] [--save]`` gives the share
of intervals that cover the effect of d, and the share of true nulls that each test rejects at 5%.
"""

import argparse
import json
import re
import warnings
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import mmstats
from benchmarks.coverage.cell import REPLICATES

RESULT = Path(__file__).parents[1] / "results" / "coverage" / "instrumented.json"
QUARTILES = [0.25, 0.5, 0.75]
# The index's slope in d, and how much of its error goes with the first stage's.
SLOPE, RHO = 0.4, 0.6


def draw(
    rng: np.random.Generator, n: int, strength: float = 1.0, groups: int = 0, rho: float = RHO
) -> dict[str, Any]:
    """An outcome for each model. With ``groups``, the instrument and errors are clustered."""
    x, z, z2, z3, v, v2, e = rng.normal(size=(7, n))
    g = np.arange(n) % (groups or n)
    if groups:
        z, v, e = (np.array([z, v, e]) + rng.normal(size=(3, groups))[:, g]) / np.sqrt(2)
    d, d2 = 0.5 * x + strength * (z + 0.5 * z2) + v, z3 + 0.3 * z + v2 + 0.3 * v
    index, u = 0.3 * x + SLOPE * d + rho * v, rho * v + np.sqrt(1 - rho**2) * e
    treated = 1.0 * (2 * strength * (z > 0) + v > strength)
    columns = {"x": x, "z": z, "z2": z2, "z3": z3, "d": d, "d2": d2, "g": g, "v": v}
    return columns | {
        "y": index + e,
        "two": index - d2 + e,
        # The spread grows with the regressor, so its effect differs between the quantiles.
        "spread": 0.3 * x + SLOPE * d + (1 + 0.1 * d) * u,
        "offered": 1.0 * (z > 0),
        "treated": treated,
        "gain": 0.3 * x + SLOPE * treated + (1 + 0.5 * treated) * u,
        "probit": 1.0 * (index + e > 0),
        "logit": 1.0 * (index + special.logit(special.ndtr(e)) > 0),
        "count": rng.poisson(np.exp(0.5 * index)),
        "visits": rng.poisson(np.exp(0.5 * index) * rng.gamma(2, 0.5, n)),
        "cost": np.exp(0.5 * index) * rng.gamma(2, 0.5, n),
        "censored": np.maximum(index + e, 0.0),
    }


@dataclass(frozen=True)
class Cell:
    """``extra`` names what is judged besides the default interval."""

    name: str
    fit: Callable[[Any], Any]
    truth: Any = SLOPE
    n: int = 1000
    draw: Callable[..., Any] = draw
    extra: tuple[str, ...] = ()
    share: float = 1.0  # of the samples, for the costly and the further cells
    term: str = "d"


def _fit(model: str, formula: str, data: Any, **options: Any) -> Any:
    family = {"family": "gamma", "link": "log"} if model == "glm" else {}
    return getattr(mmstats, model)(formula, pd.DataFrame(data), **family).fit(**options)


def cells() -> Iterator[Cell]:
    def quantiles(formula: str, **options: Any) -> Callable[[Any], Any]:
        return partial(_fit, "quantreg", formula, **{"q": QUARTILES, **options})

    spread, normal = "spread ~ x | d ~ z", special.ndtri(QUARTILES)
    effects, clustered = SLOPE + 0.1 * normal, partial(draw, groups=40)
    yield Cell("quantreg", quantiles(spread), effects)
    further = partial(Cell, share=0.25)
    yield further("quantreg, n = 200", quantiles(spread), effects, 200)
    yield further("quantreg, 3 instruments", quantiles(f"{spread} + z2 + z3"), effects)
    yield further("quantreg, smoothed, 2 endogenous", quantiles("two ~ x | d + d2 ~ z + z2 + z3"))
    modest = partial(draw, strength=0.15)
    yield further("quantreg, F near 20", quantiles(spread), effects, draw=modest)
    binary = quantiles("gain ~ x | treated ~ offered")
    yield further("quantreg, binary", binary, SLOPE + 0.5 * normal, term="treated")
    yield further("quantreg, 40 clusters", quantiles(spread, cluster="g"), effects, draw=clustered)
    controlled = {
        "l2e": ("l2e", "y", {}, SLOPE),
        "rlm": ("rlm", "y", {}, SLOPE),
        "rlm MM": ("rlm", "y", {"start": "robust"}, SLOPE),
        "logit": ("logit", "logit", {}, SLOPE),
        "probit": ("probit", "probit", {}, SLOPE),
        "poisson": ("poisson", "count", {}, 0.5 * SLOPE),
        "tobit": ("tobit", "censored", {}, SLOPE),
        "negativebinomial": ("negativebinomial", "visits", {}, 0.5 * SLOPE),
        "glm": ("glm", "cost", {}, 0.5 * SLOPE),
    }
    for name, (model, y, options, truth) in controlled.items():
        fit = partial(_fit, model, f"{y} ~ x | d ~ z + z2", **options)
        yield Cell(name, fit, truth, 500, share=0.5 if name in ("negativebinomial", "glm") else 1)
        if name in ("l2e", "probit"):
            yield further(f"{name}, n = 100", fit, truth, 100)
            yield further(f"{name}, 40 clusters", partial(fit, cluster="g"), truth, draw=clustered)
        if name == "probit":
            jackknife = partial(fit, cluster="g", cov_type="CR3")
            yield further("probit, 40 clusters, CR3", jackknife, truth, draw=clustered)
        if name in ("l2e", "poisson"):
            fit = partial(_fit, model, f"{y} ~ x | g | d ~ z + z2")
            yield further(f"{name}, absorbed", fit, truth, draw=partial(draw, groups=100))
    for name, model, y in [("quantreg", "quantreg", "y"), ("l2e", "l2e", "y"), ("probit",) * 3]:
        fit = partial(_fit, model, f"{y} ~ x | d ~ z + z2")
        tests = partial(further, fit=fit, n=500)
        weak, exogenous = partial(draw, strength=0.06), partial(draw, rho=0.0)
        yield tests(f"tests: {name}, weak", draw=weak, extra=("anderson_rubin",))
        yield tests(f"tests: {name}, exogenous", draw=exogenous, extra=("wu_hausman", "hansen_j"))
        if name != "l2e":  # Its replicates are the slowest by far.
            yield tests(f"bootstrap: {name}", extra=("bootstrap",), share=0.1)
    fit = partial(_fit, "probit", "probit ~ x | d ~ z + z2")
    yield further("margins: probit", fit, draw=partial(draw, strength=0.5), extra=("margins",))


def _covers(result: Any, cell: Cell) -> Any:
    limits = result.conf_int()
    low, high = limits.to_numpy()[limits.index.get_level_values(-1) == cell.term].T
    return (low <= cell.truth) & (cell.truth <= high)


def _judged(result: Any, cell: Cell, what: str, data: Any) -> Any:
    if what == "bootstrap":
        return _covers(result.bootstrap(REPLICATES, seed=0, progress=False), cell)
    if what == "anderson_rubin":
        return result.anderson_rubin(cell.truth).pvalue < 0.05
    if what == "margins":
        index = 0.3 * data["x"] + SLOPE * data["d"] + RHO * data["v"]
        low, high = result.get_margeff().conf_int()[-1]
        return low <= SLOPE * np.exp(-0.5 * index**2).mean() / np.sqrt(2 * np.pi) <= high
    return result.diagnostics.loc[what, "pvalue"] < 0.05


def simulate(cell: Cell, samples: int) -> dict[str, Any]:
    """An interval that is not defined counts as one that misses."""
    found, samples = defaultdict(list), max(round(samples * cell.share), 1)
    for sample in range(samples):
        data = cell.draw(np.random.default_rng([zlib.crc32(cell.name.encode()), sample]), cell.n)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = cell.fit(data)
            found["covers"].append(_covers(result, cell))
        found["warns"].append(bool(caught))
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            for what in cell.extra:
                found[what].append(_judged(result, cell, what, data))
    rates = {
        name: np.mean(each, axis=0).squeeze().round(4).tolist() for name, each in found.items()
    }
    return {"n": cell.n, "samples": samples, **rates}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the cells whose name matches this pattern")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    for cell in (cell for cell in cells() if re.search(given.k, cell.name)):
        print(cell.name, found := simulate(cell, given.samples), flush=True)
        if given.save:
            saved = (json.loads(RESULT.read_text()) if RESULT.exists() else {}) | {cell.name: found}
            lines = (f"{json.dumps(name)}: {json.dumps(saved[name])}" for name in sorted(saved))
            RESULT.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
