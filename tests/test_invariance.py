"""No answer depends on how the same problem is written down.

Every route to a result meets every change that should not matter. A model joins by its line in
`tests.support.catalog.MODELS`; its covariances and solvers are read from the model itself.
Select with, for example, ``-k "quantreg and row_order"``.
"""

import io
import re
import warnings
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from tests.support.catalog import MODELS, ROUTES, sample

# Each is a pattern of routes, a pattern of changes, and the reason. `|` separates alternatives.
EXEMPT = [
    ("*-HAC", "row_order|counts", "Lags are counted along the rows as they stand."),
    ("*-rows_*", "row_order|counts", "A seed deals its draws to the rows by position."),
    ("*_multiplier", "on_dask", "Partitions draw from another stream of the same seed."),
    ("*-regularized*", "reference_level", "A penalty shrinks each level towards the reference."),
    ("*-regularized*|*-tv*", "response_units", "A given alpha is in the units of the loss."),
    ("mnlogit-constrained*", "base_class", "The constraint is on a contrast with the base."),
]
KNOWN_FAULTS = [
    ("quantreg-*_wild|composite-*_wild|aft-*_wild", "*", "The replicates depend on the row order."),
    ("quantreg-several-shape", "*", "The test of equal slopes depends on the row order."),
    ("rlm-tv-robust_start", "*", "The robust start depends on the row order."),
]


def _data():
    """Values that float32 holds exactly, with two incomplete rows."""
    data = sample(163).assign(times=np.random.default_rng(1).integers(1, 4, 163))
    data = data.assign(year=np.arange(163) % 23, fold=np.arange(163) % 3)
    data.loc[35, "x"], data.loc[50, "g"] = np.nan, None
    floats = data.select_dtypes(float).columns
    return data.astype(dict.fromkeys(floats, "float32")).astype(dict.fromkeys(floats, float))


DATA = _data()
FEW = [120, 3, 77]


@dataclass(frozen=True)
class Route:
    """A way to a result. ``options`` go to the fit, and ``arguments`` to the model."""

    model: str
    entry: str = "fit"
    options: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    term: str = "increasing(dose)"
    penalty: str = "lasso"
    constraint: str | None = None
    bootstrap: dict | None = None
    debias: bool = False
    on_dask: bool = False
    loaded: bool = False

    @property
    def spec(self):
        return MODELS[self.model]

    @property
    def has_errors(self):
        return self.entry != "regularized" or self.debias or "refit" in self.options

    def given(self, **options):
        return replace(self, options=self.options | options)

    def built_with(self, **arguments):
        return replace(self, arguments=self.arguments | arguments)

    def fit(self, data):
        right = "x + z + g" + f" + {self.term}" * (self.entry == "shape")
        data = dd.from_pandas(data, npartitions=2, sort=False) if self.on_dask else data
        model = self.spec.build(right, data, **self.arguments)
        options = self.spec.own | self.options
        if self.entry == "regularized":
            result = model.fit_regularized(self.penalty, **{"alpha": 0.01} | options)
        elif self.constraint:
            result = model.fit_constrained(self.constraint, **options)
        else:
            result = self.spec.fit_model(model, self.entry, options)
        result = result.debias() if self.debias else result
        result = result.bootstrap(20, seed=0, **self.bootstrap) if self.bootstrap else result
        if self.loaded:
            result.save(file := io.BytesIO(), keep_data=True)
            result = mmstats.load(io.BytesIO(file.getvalue()))
        return result


def choices(route, option):
    """What a route offers for an option, as its refusal of anything else lists them."""
    with pytest.raises(ValueError, match="must be one of") as refusal:
        route.given(**{option: "?"}).fit(DATA)
    offered = re.findall(r"'(\w+)'", str(refusal.value).partition(", not")[0])
    assert len(offered) > 1
    return offered


def _routes():
    routes = {}
    for name, entry in ROUTES:
        routes[f"{name}-{entry}"] = route = Route(name, entry)
        routes[f"{name}-{entry}-weighted"] = route.built_with(weights="w")
    for name, spec in MODELS.items():
        plain = Route(name)
        for kind in choices(plain, "cov_type"):
            option = {"cluster": "firm"} if kind == "cluster" else {"cov_type": kind}
            routes[f"{name}-{kind}"] = plain.given(**option)
        routes[f"{name}-two_way"] = plain.given(cluster=["firm", "year"])
        routes[f"{name}-rows_pairs"] = replace(plain, bootstrap={"method": "pairs"})
        for method in ("multiplier", "wild"):
            drawn = {"method": method, "groups": "firm"}
            routes[f"{name}-clusters_{method}"] = replace(plain, bootstrap=drawn)
        penalized = Route(name, "regularized")
        routes[f"{name}-regularized-debiased"] = replace(penalized, debias=True)
        routes[f"{name}-regularized-cv"] = penalized.given(alpha=None, n_alphas=5, folds="fold")
        if spec.shapes:
            routes[f"{name}-tv"] = Route(name, "shape", term="tv(year, alpha=0.01)")
        if runs_on_dask(plain):
            routes[f"{name}-dask"] = replace(plain.given(cluster="firm"), on_dask=True)

    several, smoothed = {"q": [0.23, 0.43, 0.71]}, {"smooth": "gaussian"}
    for entry in ("fit", "regularized", "constrained", "shape"):
        routes[f"quantreg-{entry}-smoothed"] = Route("quantreg", entry, smoothed)
        routes[f"rlm-{entry}-robust_start"] = Route("rlm", entry, {"start": "robust"})
    for name in ("ols", "quantreg", "logit"):
        routes[f"{name}-equality"] = Route(name, "constrained", constraint="z = 0")
        routes[f"{name}-convex"] = Route(name, "shape", term="convex(year)")
        routes[f"{name}-regularized-refit"] = Route(name, "regularized", {"refit": True})
        for penalty in ("scad", "ridge", "group_lasso"):
            routes[f"{name}-regularized-{penalty}"] = Route(name, "regularized", penalty=penalty)
    drawn = {"method": "multiplier", "groups": "firm"}
    return routes | {
        "quantreg-several": Route("quantreg", options=several),
        "quantreg-several-cluster": Route("quantreg", options=several | {"cluster": "firm"}),
        "quantreg-several-smoothed": Route("quantreg", options=several | smoothed),
        "quantreg-several-shape": Route("quantreg", "shape", several, {"weights": "w"}),
        "quantreg-several-clusters_multiplier": Route("quantreg", options=several, bootstrap=drawn),
        "composite-smoothed": Route("composite", options=smoothed),
        "rlm-bisquare": Route("rlm", arguments={"M": "bisquare"}),
        "rlm-tv-robust_start": routes["rlm-tv"].given(start="robust"),
        "ols-shape-cluster": Route("ols", "shape", {"cluster": "firm"}),
        "ols-shape-clusters_multiplier": Route("ols", "shape", bootstrap=drawn),
        "ols-constrained-clusters_multiplier": Route("ols", "constrained", bootstrap=drawn),
        "ols-regularized-clusters_multiplier": Route("ols", "regularized", bootstrap=drawn),
        "cox-strata": Route("cox", arguments={"strata": "fold"}),
    }


def runs_on_dask(route):
    """Whether the documentation promises it."""
    convex = route.model not in ("l2e", "quantreg", "composite") and "start" not in route.options
    return (
        "status" not in route.spec.arguments
        and route.entry != "shape"
        and route.options.get("cov_type") not in ("HAC", "iid")
        and (route.entry != "regularized" or convex)
        and (not route.bootstrap or route.bootstrap["method"] == "multiplier")
    )


def figures(route, data):
    """Every number of a result, by kind and then by label."""
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", mmstats.MMStatsWarning)
        result = route.fit(data)
        predicted = pd.DataFrame(result.predict(exog=data.loc[~data.index.duplicated()].loc[FEW]))
        if "Intercept" not in str(result.params.index):
            predicted -= predicted.iloc[0]  # A model without a level predicts only differences.
        found = {"estimates": result.params, "predictions": predicted}
        found["loss"] = pd.Series(result.objective)
        if route.has_errors or route.bootstrap:
            found["errors"] = result.bse
        if route.has_errors:
            found |= _tests(route, result)
    found = {kind: _flat(values) for kind, values in found.items()}
    ours = {each.category for each in caught if issubclass(each.category, mmstats.MMStatsWarning)}
    return found | {"warnings": pd.Series(1.0, sorted(each.__name__ for each in ours))}


def _tests(route, result):
    found = {}
    if not route.constraint:
        terms = result.wald_test_terms(scalar=True).table
        found["wald"] = terms[["statistic", "pvalue"]].drop("Intercept", errors="ignore")
    if route.model == "quantreg" and np.ndim(route.options.get("q")):
        found["equal slopes"] = pd.Series(np.ravel(result.test_equal_slopes().statistic))
    elif route.entry == "fit" and not route.on_dask:
        found["likelihood ratio"] = result.lr_test_terms()[["statistic", "pvalue"]]
    if route.spec.response in ("event", "count", "choice") and not (route.on_dask or route.debias):
        effects = result.get_margeff(by="column" if route.entry == "shape" else "variable")
        table = effects.summary_frame()
        found["effects"], found["errors of effects"] = table.iloc[:, 0], table.iloc[:, 1]
    return found


def _flat(values):
    """A Series with one text label for each number."""
    frame = pd.DataFrame(values)
    columns = frame.columns if isinstance(values, pd.DataFrame) else [""]
    labels = [f"{row} {column}" for row in frame.index for column in columns]
    return pd.Series(frame.to_numpy(float).ravel(), labels).sort_index()


# The changes. Each yields pairs of figures that must agree.


def without(found, labels, *kinds):
    """Leave out the coefficients that a change redefines, and whole kinds of figures."""
    return {
        kind: values[~values.index.str.contains(labels)] if kind in IN_UNITS else values
        for kind, values in found.items()
        if kind not in kinds
    }


ESTIMATES = ("estimates", "predictions", "effects")
IN_UNITS = ("estimates", "errors", "effects", "errors of effects")


def row_order(route, plain):
    # The first rows name each cluster once. They stay, so that a seed draws the same clusters.
    kept = DATA["firm"].nunique() if route.bootstrap else 0
    yield (
        figures(route, pd.concat([DATA[:kept], DATA[kept:].sample(frac=1, random_state=0)])),
        plain,
    )


def reference_level(route, plain):
    found = figures(route, DATA.assign(g=pd.Categorical(DATA["g"], ["c", "a", "b"])))
    yield (without(each, r"Intercept|\bg\b") for each in (found, plain))


def base_class(route, plain):
    found = figures(route.built_with(base="train"), DATA)
    yield (without(each, "Intercept", "estimates", "errors") for each in (found, plain))


def column_units(route, plain):
    units = {"x": -1e8, "z": 1e-6, "dose": 1e3}
    found = figures(route, DATA.assign(**{name: DATA[name] * by for name, by in units.items()}))
    for kind in found.keys() & IN_UNITS:
        for name, by in units.items():
            chosen = found[kind].index.str.contains(rf"\b{name}\b")
            found[kind][chosen] *= abs(by) if "errors" in kind else by
    yield found, plain


def column_origin(route, plain):
    found = figures(route, DATA.assign(x=DATA["x"] + 1e4, year=DATA["year"] + 1990))
    yield (without(each, "Intercept") for each in (found, plain))


def response_units(route, plain):
    response = route.spec.response
    for unit in (1e-7, 1e9):
        found = figures(route, DATA.assign(**{response: DATA[response] * unit}))
        for kind in found.keys() & {*IN_UNITS, "predictions"} if response == "y" else ():
            found[kind] /= unit
        yield found | {"loss": plain["loss"]}, plain


def response_origin(route, plain):
    found = figures(route, DATA.assign(y=DATA["y"] + 1e6))
    found["estimates"] -= 1e6 * found["estimates"].index.str.contains("Intercept")
    yield found | {"predictions": found["predictions"] - 1e6}, plain


def weight_scale(route, plain):
    weighted = route.built_with(weights="w")
    plain = plain if weighted == route else figures(weighted, DATA)
    yield figures(weighted, DATA.assign(w=DATA["w"] * 1e6)), plain


def counts(route, plain):
    repeated = DATA.loc[DATA.index.repeat(DATA["times"])]
    yield figures(route.built_with(freq_weights="times"), DATA), figures(route, repeated)


def solver(route, plain):
    for method in choices(route, "method"):
        if method == "auto":
            continue
        try:
            yield figures(route.given(method=method), DATA), plain
        except ValueError as refusal:
            if "method" not in str(refusal):  # Not every solver serves every loss or penalty.
                raise


def float32(route, plain):
    yield figures(route, DATA.astype(dict.fromkeys(DATA.select_dtypes(float), "float32"))), plain


def nullable(route, plain):
    yield figures(route, DATA.convert_dtypes()), plain


def arrow(route, plain):
    yield figures(route, DATA.convert_dtypes(dtype_backend="pyarrow")), plain


def on_dask(route, plain):
    found = figures(replace(route, on_dask=True), DATA)
    yield found, {kind: plain[kind] for kind in found}


def loaded(route, plain):
    yield figures(replace(route, loaded=True), DATA), plain


def is_bare(route):
    """Types are settled as the data are read, so the options of a fit cannot meet them."""
    return route.on_dask or route == Route(route.model, route.entry, arguments={"weights": "w"})


def solves_anew(route):
    """Whether the route is more than other errors for the plain fit."""
    return not (route.bootstrap or route.debias or route.options.keys() & {"cov_type", "cluster"})


# Each change, and the routes on which it means something.
CHANGES = {
    row_order: lambda route: True,
    reference_level: lambda route: True,
    base_class: lambda route: route.spec.response == "choice",
    column_units: lambda route: True,
    column_origin: lambda route: True,
    response_units: lambda route: route.spec.response in ("y", "time"),
    response_origin: lambda route: route.spec.response == "y",
    weight_scale: lambda route: True,
    counts: lambda route: True,
    solver: solves_anew,
    float32: is_bare,
    nullable: is_bare,
    arrow: is_bare,
    on_dask: lambda route: runs_on_dask(route) and not route.on_dask,
    loaded: lambda route: not route.on_dask,
}
ALL_ROUTES = _routes()


def reason_in(table, route, change):
    def matches(name, patterns):
        return any(fnmatchcase(name, pattern) for pattern in patterns.split("|"))

    rows = (row for row in table if matches(route, row[0]) and matches(change, row[1]))
    return next((row[2] for row in rows), None)


def cases():
    for name, route in ALL_ROUTES.items():
        for change, applies in CHANGES.items():
            if applies(route) and not reason_in(EXEMPT, name, change.__name__):
                fault = reason_in(KNOWN_FAULTS, name, change.__name__)
                marks = [pytest.mark.xfail(reason=fault, strict=False)] if fault else []
                yield pytest.param(name, change, marks=marks, id=f"{name}-{change.__name__}")


def differences(route, found, expected):
    """The worst disagreement in each kind of figure."""
    assert found.keys() == expected.keys()
    for kind, theirs in expected.items():
        ours = found[kind]
        if list(ours.index) != list(theirs.index):
            yield f"{kind} {list(ours.index)} for {list(theirs.index)}"
            continue
        # Errors are near 0.05, so estimates agree to a ten-thousandth of one. Replicates are
        # solved to a thousandth of one.
        rtol = 1e-6 if kind == "loss" else 2e-3 if route.bootstrap else 1e-4
        allowed = 5e-6 if kind in ESTIMATES else rtol * theirs.abs() + 1e-7
        excess = ((ours - theirs).abs() / allowed).fillna(np.inf)
        if (excess > 1).any():
            worst = excess.idxmax()
            yield f"{kind} of {worst}: {ours[worst]:.7g} for {theirs[worst]:.7g}"


@cache
def plain_figures(name):
    return figures(ALL_ROUTES[name], DATA)


@pytest.mark.parametrize(("name", "change"), list(cases()))
def test_the_answer_does_not_change(name, change):
    route = ALL_ROUTES[name]
    pairs = [tuple(pair) for pair in change(route, plain_figures(name))]
    assert pairs
    faults = [fault for pair in pairs for fault in differences(route, *pair)]
    assert not faults, "; ".join(faults)


@pytest.mark.parametrize("name", [name for name, route in ALL_ROUTES.items() if solves_anew(route)])
@pytest.mark.filterwarnings("ignore::mmstats.MMStatsWarning")
def test_predictions_on_fitted_rows_are_the_fitted_values(name):
    route = ALL_ROUTES[name]
    result = route.fit(DATA)
    fitted = pd.DataFrame(result.fittedvalues)
    linear = {"which": "linear"} if route.spec.response in ("event", "count", "choice") else {}
    if np.ndim(route.options.get("q")):
        linear = {"rearrange": False}
    for rows in (fitted.index, FEW, FEW[:1]):
        predicted = pd.DataFrame(result.predict(exog=DATA.loc[rows], **linear))
        assert list(predicted.index) == list(rows)
        assert_allclose(predicted[fitted.columns], fitted.loc[rows], atol=1e-9)
