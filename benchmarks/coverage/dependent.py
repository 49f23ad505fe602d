"""Coverage with clusters, panels and space: ``python -m benchmarks.coverage.dependent``."""

import argparse
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logit, ndtr

import mmstats

SLOPE = 0.5
MODELS = {
    "ols": mmstats.OLS,
    "logit": mmstats.Logit,
    "poisson": mmstats.Poisson,
    "l2e": mmstats.L2E,
    "median": mmstats.QuantReg,
}
# A sample is its columns, standard normal noise, and the keywords of each covariance to try.
Drawn = tuple[Any, Any, dict[str, dict[str, Any]]]


def labels(count: int) -> Any:
    """Clusters of 30 rows on average, the largest about seven times the smallest."""
    sizes = np.exp(2 * np.arange(count) / (count - 1))
    return np.repeat(np.arange(count), np.round(30 * sizes / sizes.mean()).astype(int))


def clustered(count: int, rng: np.random.Generator) -> Drawn:
    """The clusters hold 80% of the variance of the regressor and 30% of that of the noise."""
    firm = labels(count)
    x, noise = (
        np.sqrt(share) * rng.normal(size=count)[firm]
        + np.sqrt(1 - share) * rng.normal(size=firm.size)
        for share in (0.8, 0.3)
    )
    return (
        x,
        noise,
        {kind: {"cov_type": kind, "cluster": firm} for kind in ("cluster", "CR2", "CR3")},
    )


def panel(units: int, periods: int, common: float, rng: np.random.Generator) -> Drawn:
    """Autoregressions with a coefficient of 0.5; ``common`` of their variance is shared by all."""
    shocks = np.sqrt(1 - common) * rng.normal(size=(periods, 2, units))
    shocks += np.sqrt(common) * rng.normal(size=(periods, 2, 1))
    for t in range(1, periods):
        shocks[t] = 0.5 * shocks[t - 1] + np.sqrt(0.75) * shocks[t]
    unit, time = np.divmod(np.arange(units * periods), periods)
    kind = "hac-groupsum" if common else "hac-panel"
    own = {"cov_type": kind, "cov_kwds": {"groups": unit, "time": time}}
    x, noise = shocks.transpose(1, 2, 0).reshape(2, -1)
    return x, noise, {"HC1": {"cov_type": "HC1"}, kind: own}


def spatial(rng: np.random.Generator) -> Drawn:
    """2,000 places in a square of 20 degrees, half of whose variance their 1-degree cell holds."""
    lat, lon = rng.uniform(-10, 10, (2, 2000))
    cell = (20 * np.floor(lat + 10) + np.floor(lon + 10)).astype(int)
    x, noise = (rng.normal(size=(2, 400))[:, cell] + rng.normal(size=(2, 2000))) / np.sqrt(2)
    own = {"cov_type": "conley", "cov_kwds": {"lat": lat, "lon": lon, "cutoff": 150}}
    return x, noise, {"HC1": {"cov_type": "HC1"}, "conley": own}


def independent(rng: np.random.Generator) -> Drawn:
    """100 rows whose spread triples over the range of the regressor."""
    x = rng.uniform(-1, 1, 100)
    return x, (2 + x) * rng.normal(size=100), {"HC3": {"cov_type": "HC3"}}


def response(model: str, eta: Any, noise: Any, rng: np.random.Generator) -> Any:
    """The noise is dependent, but each row alone follows the model, so the slope is the target."""
    if model == "logit":
        return 1.0 * (logit(ndtr(noise)) < eta)
    if model == "poisson":
        return rng.poisson(np.exp(1 + eta) * 2 * ndtr(noise))
    return eta + noise


def designs() -> Iterator[tuple[str, str, Callable[[np.random.Generator], Drawn]]]:
    for model in MODELS:
        for count in (12, 25):
            yield model, f"{count} clusters", partial(clustered, count)
    yield "ols", "100 clusters", partial(clustered, 100)
    yield "ols", "independent", independent
    yield "ols", "panel of 10 by 100", partial(panel, 10, 100, 0.0)
    for periods in (25, 50, 200):
        yield "ols", f"common shocks, 10 by {periods}", partial(panel, 10, periods, 0.5)
    yield "ols", "space", spatial


def coverage(model: str, name: str, draw: Any, samples: int, kinds: str) -> dict[str, float]:
    hits: dict[str, int] = {}
    for sample in range(samples):
        rng = np.random.default_rng([zlib.crc32(name.encode()), sample])
        x, noise, choices = draw(rng)
        X = np.column_stack([np.ones(x.size), x, rng.normal(size=x.size)])
        fit = MODELS[model](response(model, SLOPE * x, noise, rng), X).fit()
        for kind, keywords in choices.items():
            if re.search(kinds, kind) and (model, kind) != ("median", "CR2"):
                # Plain clusters are read against t too, which is their better showing.
                errors = fit.get_robustcov_results(use_t=True, **keywords)
                low, high = errors.conf_int().to_numpy()[1]
                hits[kind] = hits.get(kind, 0) + bool(low <= SLOPE <= high)
    return {kind: count / samples for kind, count in hits.items()}


def false_alarms(count: int, equal: bool, samples: int) -> float:
    """How often clean data are said to have few clusters in effect."""
    rng, alarms = np.random.default_rng(count), 0
    firm = np.arange(30 * count) % count if equal else labels(count)
    for _ in range(samples):
        y, row, between = *rng.normal(size=(2, firm.size)), rng.normal(size=count)[firm]
        mixed = np.sqrt(0.8) * between + np.sqrt(0.2) * rng.normal(size=firm.size)
        treated = rng.permutation(count)[firm] % 2
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            mmstats.OLS(y, np.column_stack([1 + 0 * y, row, mixed, treated])).fit(cluster=firm)
        alarms += bool(caught)
    return alarms / samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the rows whose name matches this pattern")
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--kinds", default="", help="only the covariances that match this pattern")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mmstats.MMStatsWarning)
    for model, name, draw in designs():
        if re.search(given.k, f"{model}, {name}"):
            rates = coverage(model, name, draw, given.samples, given.kinds).items()
            print(f"{model}, {name}:", *(f"{k} {100 * v:.1f}" for k, v in rates), flush=True)
    for count in (20, 30, 50, 100) if re.search(given.k, "false alarms") else ():
        rates = [f"{100 * false_alarms(count, equal, given.samples):.1f}" for equal in (1, 0)]
        print(f"false alarms, {count} equal and unequal clusters:", *rates, flush=True)


if __name__ == "__main__":
    main()
