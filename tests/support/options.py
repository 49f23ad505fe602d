"""Tries each option on each model, for the manual's tables of which takes which.

To rewrite them: python -m tests.support.options
"""

import traceback
import warnings
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np

from mmstats._messages import Unavailable
from mmstats.errors import DataError, MMStatsWarning
from tests.support.catalog import Spec, sample

PAGE = Path(__file__).parents[2] / "docs" / "options.md"
# Weights and clusters keep the 30 firms whole, as a conditional logit needs.
FIRM = np.arange(240) % 30
DATA = sample(240).assign(
    share=1 + FIRM / 30,
    times=1 + FIRM % 3,
    sector=FIRM % 10,
    region=FIRM // 3,
    year=np.arange(240) // 30,
    lat=np.linspace(0, 20, 240),
    shift=lambda d: 0.1 * d["w"],
    lever=lambda d: d["x"] + np.random.default_rng(1).normal(scale=0.5, size=240),
)
MODELS = [
    Spec("ols"),
    Spec("l2e"),
    Spec("rlm"),
    Spec("quantreg"),
    Spec("composite_quantreg", own={"q": [0.3, 0.7]}),
    Spec("mmqreg"),
    Spec("censored_quantreg", "hours", {"left": 0}, {"q": 0.7}),
    Spec("rifreg"),
    Spec("qte", arguments={"treatment": "event"}),
    Spec("decompose", arguments={"by": "event"}),
    Spec("censored_quantreg", "hours", {"left": 0}),
    Spec("logit", "event"),
    Spec("probit", "event"),
    Spec("poisson", "count"),
    Spec("negativebinomial", "visits"),
    Spec("glm", "time", {"family": "gamma", "link": "log"}),
    Spec("tobit", "hours"),
    Spec("mnlogit", "choice"),
    Spec("ordered", "grade"),
    Spec("conditional_logit", "event", {"groups": "firm"}),
    Spec("phreg", "time", {"status": "status"}),
    Spec("aft", "time", {"status": "status"}),
]


def fit(spec, right="x + z", data=DATA, **options):
    return spec.fit(right, data, options=options)


def term(spec):
    return {"mnlogit": "car:z", "qte": "event", "decompose": "gap"}.get(spec.function, "z")


def errors(**options):
    return lambda spec: fit(spec, **options).bse


def on_dask(spec):
    return fit(spec, data=dd.from_pandas(DATA, npartitions=1)).params


# Each gives numbers, which must be finite.
SHARED = {
    "weights": lambda spec: spec.fit("x + z", DATA, weights="share").bse,
    "freq_weights": lambda spec: spec.fit("x + z", DATA, freq_weights="times").bse,
    "subset": lambda spec: spec.fit("x + z", DATA, subset="dose > 0").bse,
    "cluster": errors(cluster="firm"),
    "bootstrap": lambda spec: fit(spec).bootstrap(reps=5, seed=0).bse,
}
FITTING = {
    "[effects](effects.md)": lambda spec: fit(spec, "x + z | g").params,
    "[IV](instruments.md)": lambda spec: fit(spec, "z | x ~ lever").params,
    "[penalties](penalties.md)": lambda spec: spec.fit("x + z", DATA, "regularized").params,
    "[constraints](constraints.md)": lambda spec: (
        spec.build("x + z", DATA).fit_constrained(f"{term(spec)} >= 0", **spec.own).params
    ),
    "[shapes](shapes.md)": lambda spec: spec.fit("x + z", DATA, "shape").params,
    "[Dask](dask.md)": on_dask,
    "`offset`": lambda spec: spec.fit("x + z", DATA, offset="shift").params,
    "`outliers`": lambda spec: len(fit(spec).outliers()),
    "[margins](margins.md)": lambda spec: fit(spec).get_margeff().margeff_se,
}
INFERENCE = {
    "HC1": errors(cov_type="HC1"),
    "HC3": errors(cov_type="HC3"),
    "two-way": errors(cluster=["sector", "region"]),
    "CR2": errors(cov_type="CR2", cluster="firm"),
    "CR3": errors(cov_type="CR3", cluster="sector"),
    "HAC": errors(cov_type="HAC"),
    "panel": errors(cov_type="hac-panel", cov_kwds={"groups": "firm", "time": "year"}),
    "Conley": errors(cov_type="conley", cov_kwds={"lat": "lat", "lon": "w", "cutoff": 100}),
    "wild test": lambda spec: (
        fit(spec, cluster="firm").wild_cluster_test(term(spec), reps=19, seed=0).pvalue
    ),
    "LR test": lambda spec: fit(spec).compare_lr_test(fit(spec, "x")).pvalue,
}


def attempt(work):
    """What the work gives, or None if mmstats refuses it. Any other error is a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MMStatsWarning)
        try:
            return work()
        except DataError:
            raise
        except Unavailable:
            pass
        except AttributeError as error:
            if error.name not in ("outliers", "compare_lr_test", "get_margeff"):
                raise
        except (ValueError, TypeError, NotImplementedError) as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if "mmstats" not in Path(place.filename).parts or not place.line.startswith("raise"):
                raise
    return None


def takes(probe, spec):
    numbers = attempt(lambda: probe(spec))
    assert numbers is None or np.isfinite(np.asarray(numbers, float)).all(), spec.function
    return numbers is not None


def ticks(probes, spec):
    return {name: "✓" if takes(probe, spec) else "–" for name, probe in probes.items()}


def defaults(spec):
    def named(right, **arguments):
        res = attempt(lambda: spec.fit(right, DATA, **arguments))
        return "–" if res is None else f"{res.cov_type}, {'t' if res.use_t else 'z'}"

    return {
        "plain": named("x + z"),
        "with `weights`": named("x + z", weights="share"),
        "with effects": named("x + z | firm"),
    }


TABLES = {
    "fitting": partial(ticks, FITTING),
    "inference": partial(ticks, INFERENCE),
    "defaults": defaults,
}


def table(name):
    cells = {spec.function: TABLES[name](spec) for spec in MODELS}
    rows = [["", *cells["ols"]], ["---", *[":-:"] * len(cells["ols"])]]
    rows += [[f"`{function}`", *row.values()] for function, row in cells.items()]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"<!-- {name} -->\n\n{lines}\n\n<!-- /{name} -->"


if __name__ == "__main__":
    text = PAGE.read_text(encoding="utf-8")
    for name in TABLES:
        text = text.split(f"<!-- {name} -->")[0] + table(name) + text.split(f"<!-- /{name} -->")[1]
    PAGE.write_text(text, encoding="utf-8")
