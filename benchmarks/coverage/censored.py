"""Coverage of 95% intervals for censored responses whose true coefficients are known.

``python -m benchmarks.coverage.censored [STUDY ...] [--samples N] [--save]``. The latent response
is 1 + x + d/2 + (1 + x/4)·e, for a uniform x and a fair coin d; Tobit's has a constant spread.
"""

import argparse
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import mmstats

LEVELS = [0.25, 0.5, 0.75]
LAWS = {"normal": stats.norm(), "t3": stats.t(3), "skewed": stats.gumbel_l(0.4, 0.8)}
RESULTS = Path(__file__).parents[1] / "results" / "censored-coverage.json"
MODELS = {
    "fixed": ("fixed ~ x + d", {"left": 0.5}),
    "by row": ("by_row ~ x + d", {"right": "limit"}),
    "random": ("Surv(by_row, event) ~ x + d", {}),
}


@dataclass(frozen=True)
class Study:
    """``share`` of the samples are drawn. Half of e and of x belongs to any cluster."""

    censoring: str
    law: str = "normal"
    rows: int = 1000
    share: float = 1.0
    clusters: int = 0
    reps: int = 0
    arguments: dict[str, Any] = field(default_factory=dict)


STUDIES = {
    "fixed": Study("fixed"),
    "by-row": Study("by row", "t3", share=0.15),
    "random": Study("random", "skewed"),
    "fixed-small": Study("fixed", "skewed", 200, 0.15),
    "random-small": Study("random", "t3", 200, 0.15),
    "fixed-clusters": Study("fixed", share=0.15, clusters=50, arguments={"weights": "w"}),
    "random-clusters": Study("random", share=0.15, clusters=50, arguments={"weights": "w"}),
    "fixed-bootstrap": Study("fixed", rows=400, share=0.05, reps=99),
    "random-bootstrap": Study("random", rows=400, share=0.05, reps=99),
}


def draw(study: Study, rng: np.random.Generator, spread: float = 0.25) -> pd.DataFrame:
    n = study.rows
    group = np.arange(n) % (study.clusters or n)
    normals = (rng.normal(size=(2, n)) + rng.normal(size=(2, n))[:, group]) / np.sqrt(2)
    ranks = stats.norm.cdf(normals)
    x, d = 4 * ranks[0] - 2, rng.integers(2, size=n)
    y = 1 + x + d / 2 + (1 + spread * x) * LAWS[study.law].ppf(ranks[1])
    limit = rng.uniform(-1, 6, n) + x / 2
    seen = {"fixed": y.clip(0.5), "by_row": np.minimum(y, limit), "event": y <= limit}
    return pd.DataFrame(
        seen | {"x": x, "d": d, "limit": limit, "g": group, "w": rng.uniform(1, 3, n)}
    )


def fitted(study: Study, sample: int) -> Any:
    (formula, limits), frame = MODELS[study.censoring], draw(study, np.random.default_rng(sample))
    model = mmstats.censored_quantreg(formula, frame, **limits, **study.arguments)
    result = model.fit(LEVELS, cluster="g" if study.clusters else None)
    return result.bootstrap(study.reps, seed=sample, progress=False) if study.reps else result


def covers(study: Study, result: Any, uniform: bool = False) -> np.ndarray:
    """(levels, coefficients), NaN where there is no interval."""
    shifts = LAWS[study.law].ppf(LEVELS)
    truth = np.column_stack([1 + shifts, 1 + shifts / 4, np.full(len(LEVELS), 0.5)])
    low, high = result.conf_int(uniform=uniform).to_numpy().T.reshape(2, *truth.shape)
    return np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))


def _percent(values: Any) -> Any:
    return np.round(100 * np.nanmean(values, axis=0), 1).tolist()


def quantiles(study: Study, samples: int) -> dict[str, Any]:
    pointwise, bands = [], []
    for sample in range(count := round(samples * study.share)):
        pointwise.append(covers(study, result := fitted(study, sample)))
        if sample < 400:
            bands.append(covers(study, result, True).min(axis=0))
    return {
        "samples": count,
        "intercept, x, d at each level": _percent(pointwise),
        "uniform bands, of at most 400 samples": _percent(bands),
        "without an interval": _percent(np.isnan(pointwise).any(axis=2)),
    }


def hidden(samples: int) -> dict[str, Any]:
    """How often a quantile that is the limit in every row gets errors all the same."""
    found = {}
    for share in (0.3, 0.45):
        tested = []
        for sample in range(samples // 10):
            rng = np.random.default_rng(sample)
            X = np.column_stack([np.ones(500), rng.normal(size=(500, 3))])
            y = (rng.normal(size=500) - stats.norm.ppf(share)).clip(0)
            tested.append(mmstats.CensoredQuantReg(y, X, left=0).fit(0.25).bse.notna().any())
        found[f"q = 0.25, {share:.0%} censored"] = _percent(tested)
    return {"samples": samples // 10} | found


def tobit(samples: int) -> dict[str, Any]:
    """The slope of x and its mean marginal effect, with a third of the rows censored."""
    found = {}
    for name, study in {"100 rows": Study("fixed", rows=100), "1,000 rows": Study("fixed")}.items():
        covered = []
        for sample in range(samples // 2):
            frame = draw(study, np.random.default_rng(sample), 0.0)
            result = mmstats.tobit("fixed ~ x + d", frame, left=0.5).fit()
            effect = stats.norm.cdf(0.5 + frame["x"] + frame["d"] / 2).mean()
            limits = np.array([result.conf_int().loc["x"], result.get_margeff().conf_int()[0]])
            covered.append((limits[:, 0] <= [1, effect]) & (limits[:, 1] >= [1, effect]))
        found[name] = _percent(covered)
    return {"samples": samples // 2} | found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "hidden", "tobit"])
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", mmstats.MMStatsWarning)
    for name in given.studies:
        other = {"hidden": hidden, "tobit": tobit}.get(name)
        found = other(given.samples) if other else quantiles(STUDIES[name], given.samples)
        print(name, found, flush=True)
        if given.save:
            saved = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
            lines = (
                f' "{key}": {json.dumps(each)}' for key, each in (saved | {name: found}).items()
            )
            RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
