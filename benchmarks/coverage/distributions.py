"""Coverage of rifreg, qte and decompose: ``python -m benchmarks.coverage.distributions [--save]``.

Given the predictors, y is normal or a rising function of a normal, so the true quantiles, densities
and slopes come from quadrature. The other statistics' come from fitting a fine weighted grid.
"""

import argparse
import json
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

import mmstats

LEVELS = [0.25, 0.5, 0.75]
RESULTS = Path(__file__).parents[1] / "results" / "distribution_coverage.json"


@dataclass(frozen=True)
class Design:
    """``share`` is that of the samples which it gets; ``selection`` is x's slope in the logit."""

    n: int = 1000
    skewed: bool = False
    clusters: int = 0
    weighted: bool = False
    step: float = 0.0
    selection: float = 0.6
    replicates: int = 0
    share: float = 1.0

    def chance(self, x: Any, b: Any) -> Any:
        return special.expit(self.selection * x + 0.4 * b - 0.3)

    def outcome(self, latent: Any) -> Any:
        return np.exp(latent / 2) if self.skewed else latent


DESIGNS = {
    "normal": Design(),
    "skewed": Design(skewed=True),
    "weighted, 100 clusters": Design(clusters=100, weighted=True),
    "rounded to 0.05": Design(step=0.05, share=0.25),
    "200 rows": Design(n=200, share=0.25),
    "20 clusters": Design(clusters=20, share=0.25),
    "weak overlap": Design(selection=2.0, share=0.25),
    "pairs bootstrap": Design(replicates=119, share=0.1),
}


def law(x: Any, b: Any, d: Any) -> tuple[Any, Any]:
    """The latent outcome's mean and standard deviation."""
    return 0.7 * x + 0.5 * b + d * (0.5 + 0.3 * x), 1 + 0.3 * d + 0 * x


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    n, count = design.n, design.clusters or design.n
    group = np.arange(n) % count
    x, noise = 0.6 * rng.normal(size=(2, count))[:, group] + 0.8 * rng.normal(size=(2, n))
    b = rng.integers(2, size=n)
    d = 1 * (rng.random(n) < design.chance(x, b))
    mean, spread = law(x, b, d)
    y = design.outcome(mean + spread * noise)
    y = np.round(y / design.step) * design.step if design.step else y
    return pd.DataFrame({"y": y, "x": x, "b": b, "d": d, "g": group, "w": rng.uniform(0.3, 2, n)})


def _cells(design: Design) -> tuple[Any, ...]:
    nodes, masses = special.roots_hermitenorm(40)
    x, b, d = (each.ravel() for each in np.meshgrid(nodes, [0, 1], [0, 1], indexing="ij"))
    chance = design.chance(x, b)
    return x, b, d, np.repeat(masses, 4) * np.where(d, chance, 1 - chance)


def _quantile(design: Design, q: float, X: Any, mass: Any, d: Any) -> tuple[float, Any, Any]:
    """Of the cells under treatment ``d``: the quantile, the RIF's coefficients and X's means."""
    (mean, spread), mass = law(X[:, 1], X[:, 2], d), mass / mass.sum()
    point = optimize.brentq(lambda t: mass @ special.ndtr((t - mean) / spread) - q, -20, 20)
    z, value = (point - mean) / spread, design.outcome(point)
    density = mass @ (np.exp(-z * z / 2) / spread) / np.sqrt(2 * np.pi)
    rif = value + (q - special.ndtr(z)) / density * (value / 2 if design.skewed else 1)
    return value, np.linalg.solve(X.T * mass @ X, X.T * mass @ rif), mass @ X


def truths(design: Design) -> dict[str, Any]:
    x, b, d, mass = _cells(design)
    X, found = np.column_stack([1 + 0 * x, x, b]), defaultdict(list)
    for q in LEVELS:
        own = ((mass, d), (mass, 0), (mass, 1), (mass * (1 - d), 0), (mass * d, 0), (mass * d, 1))
        whole, none, every, first, between, second = (_quantile(design, q, X, *o) for o in own)
        for name, value in {
            "rifreg x": whole[1][1],
            "rifreg b": whole[1][2],
            "qte d": every[0] - none[0],
            "qte-treated d": second[0] - between[0],
            "decompose gap": second[0] - first[0],
            "decompose explained": between[0] - first[0],
            "decompose unexplained": second[0] - between[0],
            "decompose explained[x]": ((between[2] - first[2]) * first[1])[1],
            "decompose unexplained[b]": (second[2] * (second[1] - between[1]))[2],
        }.items():
            found[name].append(value)
    return {name: np.array(values) for name, values in found.items()}


def _paths(design: Design, frame: pd.DataFrame) -> Iterator[tuple[str, Any]]:
    given = {"data": frame, "weights": "w" if design.weighted else None}
    asked = {"q": LEVELS, "cluster": "g" if design.clusters else None}
    treated = mmstats.qte("y ~ x + b", treatment="d", **given)
    yield "rifreg", mmstats.rifreg("y ~ x + b", **given).fit(**asked)
    yield "qte", treated.fit(**asked)
    if not design.replicates:
        yield "qte-treated", treated.fit(target="treated", **asked)
    gaps = mmstats.decompose("y ~ x + b", by="d", **given)
    yield "decompose", gaps.fit(detail=not design.replicates, **asked)


def simulate(name: str, design: Design, samples: int) -> dict[str, Any]:
    """Rates at each quantile, and of uniform bands on a quarter of the normal samples."""
    true, hits, uniform, warned = truths(design), defaultdict(list), defaultdict(list), []
    for sample in range(samples):
        frame = draw(design, np.random.default_rng([zlib.crc32(name.encode()), sample]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                results = list(_paths(design, frame))
            except mmstats.DataError:  # Scores at 0 or 1 are refused, which counts as a warning.
                warned.append(True)
                continue
        warned.append(bool(caught))
        for model, result in results:
            result = (
                result.bootstrap(design.replicates, seed=sample) if design.replicates else result
            )
            bands = [(hits, result.conf_int())]
            if design == Design() and sample % 4 == 0:
                bands.append((uniform, result.conf_int(uniform=True)))
            for tally, limits in bands:
                by_term = limits.to_numpy().reshape(len(LEVELS), -1, 2).transpose(1, 2, 0)
                for term, (low, high) in zip(result.params.index, by_term, strict=True):
                    if (key := f"{model} {term}") in true:
                        tally[key].append((low <= true[key]) & (true[key] <= high))
    found = {key: np.mean(each, axis=0).round(4).tolist() for key, each in hits.items()}
    whole = {key: round(float(np.all(each, axis=1).mean()), 4) for key, each in uniform.items()}
    return {
        "samples": samples,
        "warned": float(np.mean(warned)),
        "covered": found,
        "uniform": whole,
    }


def _others(frame: pd.DataFrame, weights: str | None) -> Iterator[tuple[str, Any, str]]:
    model = mmstats.rifreg("y ~ x + b", frame, weights=weights)
    for statistic in ("gini", "variance", "iqr"):
        yield f"rifreg {statistic}", model.fit(statistic=statistic), "x"
    mean = mmstats.decompose("y ~ x + b", frame, by="d", weights=weights).fit()
    for part in ("explained", "unexplained"):
        yield f"decompose mean {part}", mean, part


def simulate_others(samples: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", mmstats.InferenceWarning)
    design, points = DESIGNS["skewed"], np.linspace(-7, 7, 3001)
    x, b, d, mass = (np.repeat(each, points.size) for each in _cells(design))
    (mean, spread), noise = law(x, b, d), np.resize(points, x.size)
    columns = {"y": design.outcome(mean + spread * noise), "x": x, "b": b, "d": d}
    grid = pd.DataFrame(columns).assign(w=mass * np.exp(-(noise**2) / 2))
    true = {key: result.params[term] for key, result, term in _others(grid, "w")}
    hits, warned = defaultdict(list), defaultdict(list)
    for sample in range(samples):
        for key, result, term in _others(draw(design, np.random.default_rng([1, sample])), None):
            low, high = result.conf_int().loc[term]
            hits[key].append(low <= true[key] <= high)
            warned[key].append("extreme rows" in "".join(result._record.notes))
    rates = [{key: np.mean(each) for key, each in tally.items()} for tally in (hits, warned)]
    return {"samples": samples, "covered": rates[0], "warned": rates[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the designs whose name holds this")
    parser.add_argument("--samples", type=int, default=2000)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    saved = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in (each for each in [*DESIGNS, "other statistics"] if given.k in each):
        if design := DESIGNS.get(name):
            saved[name] = simulate(name, design, round(given.samples * design.share))
        else:
            saved[name] = simulate_others(given.samples // 2)
        print(name, json.dumps(saved[name]), flush=True)
        if given.save:
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in saved.items())
            RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
