"""Linear instruments: ``python -m benchmarks.coverage.instruments [-k text] [--save]``.

Each study gives the share of samples whose 95% set holds the truth, or whose 5% test rejects it.
"""

import argparse
import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mmstats

RESULT = Path(__file__).parents[1] / "results" / "coverage" / "instruments.json"
TRUTH = 0.5
Measure = Callable[[Any, int], dict[str, float]]


def _holds(limits: Any) -> bool:
    return bool(limits[0] <= TRUTH <= limits[1])


def weak_set(fit: Any, seed: int) -> dict[str, float]:
    return {
        "set": any(map(_holds, fit.weak_iv_interval(term="d"))),
        "interval": _holds(fit.conf_int().loc["d"]),
        "mean F": fit.diagnostics["statistic"].iloc[0],
    }


def every_estimator(fit: Any, seed: int) -> dict[str, float]:
    fits = {"2sls": fit} | {
        name: fit.model.fit(estimator=name, cov_type=fit.cov_type)
        for name in ("liml", "fuller", "gmm")
    }
    return {name: _holds(each.conf_int().loc["d"]) for name, each in fits.items()}


def rejections(fit: Any, seed: int) -> dict[str, float]:
    tests = fit.diagnostics["pvalue"].filter(regex="wu_hausman|sargan|hansen_j")
    return {f"{name} rejects": pvalue <= 0.05 for name, pvalue in tests.items()}


def few_clusters(fit: Any, seed: int) -> dict[str, float]:
    corrected = {kind: fit.get_robustcov_results(kind, cluster="g") for kind in ("CR2", "CR3")}
    found = {name: _holds(each.conf_int().loc["d"]) for name, each in corrected.items()}
    wild = fit.wild_cluster_test(f"d = {TRUTH}", 199, seed=seed).pvalue > 0.05
    return {"cluster": _holds(fit.conf_int().loc["d"]), **found, "wild test": wild}


def resampled(fit: Any, seed: int) -> dict[str, float]:
    drawn = {each: fit.bootstrap(199, method=each, seed=seed) for each in ("pairs", "wild")}
    return {name: _holds(each.conf_int().loc["d"]) for name, each in drawn.items()}


@dataclass(frozen=True)
class Study:
    """``concentration`` is about the first-stage F less one. Clusters hold half the variance."""

    measure: Measure
    concentration: float
    instruments: int = 1
    errors: dict[str, Any] = field(default_factory=dict)
    rows: int = 500
    clusters: int = 0
    periods: int = 0
    endogeneity: float = 0.8
    second: bool = False  # another endogenous regressor, as weakly instrumented
    samples: int = 2000

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        n, groups = self.rows, np.arange(self.rows) % (self.clusters or self.rows)

        def normal() -> Any:
            own = rng.normal(size=n)
            return (own + rng.normal(size=n)[groups]) / np.sqrt(2) if self.clusters else own

        Z = np.array([normal() for _ in range(self.instruments)])
        x, u, v = normal(), normal(), normal()
        v = self.endogeneity * u + np.sqrt(1 - self.endogeneity**2) * v
        if self.errors and not self.clusters:
            u = u * np.sqrt((1 + Z[0] ** 2) / 2)
        inflation = 1 + (n / self.clusters - 1) / 4 if self.clusters else 1
        slope = np.sqrt(self.concentration * inflation / n)
        d, e = slope * Z.sum(axis=0) + 0.3 * x + v, 2 * slope * Z[-1] + 0.5 * u + normal()
        columns = {"y": TRUTH * d + x + u + e * self.second, "d": d, "e": e, "x": x, "g": groups}
        columns |= {f"z{at}": z for at, z in enumerate(Z)}
        return pd.DataFrame(columns | {"unit": np.arange(n) // (self.periods or 1)})

    def run(self, samples: int | None = None) -> dict[str, float]:
        instruments = " + ".join(f"z{at}" for at in range(self.instruments))
        formula = f"y ~ x{' | unit' * bool(self.periods)} | d{' + e' * self.second} ~ {instruments}"
        found = []
        for seed in range(samples or self.samples):
            with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
                model = mmstats.ols(formula, self.draw(np.random.default_rng(seed)))
                found.append(self.measure(model.fit(**self.errors), seed))
        return {"samples": len(found)} | pd.DataFrame(found).mean().round(4).to_dict()


HC1, HC3, CLUSTER = {"cov_type": "HC1"}, {"cov_type": "HC3"}, {"cluster": "g"}
CR2 = CLUSTER | {"cov_type": "CR2"}
STUDIES = {
    "weak, 1 instrument": Study(weak_set, 1),
    "weak, 4 instruments": Study(weak_set, 1, 4),
    "weak, 1 instrument, HC1": Study(weak_set, 1, 1, HC1),
    "weak, 4 instruments, HC1": Study(weak_set, 1, 4, HC1),
    "weak, 2 instruments, absorbed": Study(weak_set, 1, 2, periods=5),
    "weak, 2 instruments, 100 clusters": Study(weak_set, 1, 2, CLUSTER, clusters=100),
    "weak, 2 instruments, 20 clusters": Study(weak_set, 1, 2, CLUSTER, clusters=20),
    "weak, 2 instruments, 20 clusters, CR2": Study(weak_set, 1, 2, CR2, clusters=20),
    "weak, 2 instruments, 50 rows, HC1": Study(weak_set, 1, 2, HC1, rows=50),
    "weak, 2 instruments, 50 rows, HC3": Study(weak_set, 1, 2, HC3, rows=50),
    "weak, 2 regressors, 4 instruments": Study(weak_set, 1, 4, second=True),
    "strong, estimators": Study(every_estimator, 100, 3, HC1),
    "strong, 12 clusters": Study(few_clusters, 50, 1, CLUSTER, clusters=12, samples=1000),
    "strong, bootstrap": Study(resampled, 100, 2, HC1, rows=200, samples=500),
    "tests": Study(rejections, 50, 3, endogeneity=0),
    "tests, HC1": Study(rejections, 50, 3, HC1, endogeneity=0),
    "tests, 50 clusters": Study(rejections, 50, 3, CLUSTER, clusters=50, endogeneity=0),
    "tests, absorbed, 2 periods": Study(rejections, 50, 3, periods=2, endogeneity=0),
    "tests, absorbed, 2 periods, HC1": Study(rejections, 50, 3, HC1, periods=2, endogeneity=0),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the studies whose name matches this pattern")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    results = json.loads(RESULT.read_text()) if RESULT.exists() else {}
    for name in filter(re.compile(given.k).search, STUDIES):
        results[name] = STUDIES[name].run(given.samples)
        print(name, results[name], flush=True)
        if given.save:
            RESULT.write_text(json.dumps(results, indent=1) + "\n")
