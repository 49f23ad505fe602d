"""No answer depends on how the same problem is written down.

Every route to a result meets every change that should not matter. A model joins by its line in
`tests.support.catalog.MODELS`; its covariances and solvers are read from the model itself.
To save time the changes are made several at once, and singly only to explain a failure.
"""

import io
import re
import warnings
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache, reduce

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from tests.support.catalog import ENTRIES, MODELS, ROUTES, Spec, sample

# Each is a pattern of routes, a pattern of changes, and the reason. `|` separates alternatives.
EXEMPT = [
    ("*-HAC", "row_order|counts", "Lags are counted along the rows as they stand."),
    ("*-rows_*", "row_order|counts", "A seed deals its draws to the rows by position."),
    ("*-regularized*", "reference_level", "A penalty shrinks each level towards the reference."),
    ("*-regularized*|*-tv*", "response_units", "A given alpha is in the units of the loss."),
    ("mnlogit-constrained*", "base_class", "The constraint is on a contrast with the base."),
]


def _data():
    """Values that float32 holds exactly, with two incomplete rows. Every optimum is unique."""
    data = sample(163).assign(times=np.random.default_rng(2).integers(1, 4, 163))
    data = data.assign(year=np.arange(163) % 23, fold=np.arange(163) % 3, site=np.arange(163) // 21)
    noise = np.random.default_rng(3).normal(size=(2, 163))
    data = data.assign(near=data["x"] + noise[0], far=noise[1] - 0.5 * data["x"])
    data.loc[35, "x"], data.loc[50, "g"] = np.nan, None
    floats = data.select_dtypes(float).columns
    return data.astype(dict.fromkeys(floats, "float32")).astype(dict.fromkeys(floats, float))


DATA = _data()
FEW = [120, 3, 77]
# Models that minimize no loss have no penalties, constraints or solvers, and so own routes.
WITHOUT_LOSS = {"mmqreg": Spec("mmqreg", own={"q": 0.37})}
# These compare two groups, and so predict nothing.
COMPARISONS = {
    "qte": Spec("qte", arguments={"treatment": "event"}),
    "decompose": Spec("decompose", arguments={"by": "event"}),
}
WITHOUT_LOSS |= {"rifreg": Spec("rifreg"), **COMPARISONS}
WITHOUT_LOSS |= {
    "powell": Spec("censored_quantreg", "hours", {"left": 0}, {"q": 0.57}),
    "peng_huang": Spec("censored_quantreg", "y", {"status": "status"}, {"q": 0.37}),
}
# Its weights and counts are those of whole groups, so it has own data and routes too.
GROUPED = {"clogit": Spec("conditional_logit", "event", {"groups": ["firm", "copy"]})}
BY_FIRM = DATA.assign(copy=0, **DATA.groupby("firm")[["w", "times"]].transform("first"))
# These covariances are the same code for every model, so each is tried on a few that stand for all.
PLACES = {"lat": "site", "lon": "fold", "cutoff": 250, "kernel": "bartlett"}
DEPENDENT = {
    "CR2": (["ols", "logit"], {"cluster": "firm"}),
    "CR3": (["l2e", "quantreg"], {"cluster": "firm"}),
    "hac-panel": ([], {}),  # It refuses repeated rows; the next shares its sum.
    "hac-groupsum": (["poisson"], {"cov_kwds": {"time": "year", "maxlags": 2}}),
    "conley": (["ols"], {"cov_kwds": PLACES}),
}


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
    absorbed: str = ""
    instrumented: bool = False

    @property
    def spec(self):
        return (MODELS | WITHOUT_LOSS | GROUPED)[self.model]

    @property
    def data(self):
        return BY_FIRM if self.model in GROUPED else DATA

    @property
    def has_errors(self):
        return self.entry != "regularized" or self.debias or "refit" in self.options

    def given(self, **options):
        return replace(self, options=self.options | options)

    def built_with(self, **arguments):
        return replace(self, arguments=self.arguments | arguments)

    def fit(self, data):
        right = "x + z + g" + f" + {self.term}" * (self.entry == "shape")
        right += f" | {self.absorbed}" * bool(self.absorbed)
        if self.instrumented:
            right = right.removeprefix("x + ") + " | x ~ near + far"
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
        result = result.bootstrap(10, seed=0, **self.bootstrap) if self.bootstrap else result
        if self.loaded:
            result.save(file := io.BytesIO(), keep_data=True)
            result = mmstats.load(io.BytesIO(file.getvalue()))
        return result


def choices(route, option):
    """What a route offers for an option, as its refusal of anything else lists them."""
    with pytest.raises(ValueError, match="must be one of") as refusal:
        route.given(**{option: "?"}).fit(route.data)
    offered = re.findall(r"'([\w-]+)'", str(refusal.value).partition(", not")[0])
    assert len(offered) > 1
    return offered


def _routes():
    routes = {}
    for name, entry in ROUTES:
        routes[f"{name}-{entry}"] = Route(name, entry)
    for name, spec in MODELS.items():
        plain = Route(name)
        for kind in choices(plain, "cov_type"):
            option = {"cluster": "firm"} if kind == "cluster" else {"cov_type": kind}
            if kind not in DEPENDENT:
                routes[f"{name}-{kind}"] = plain.given(**option)
            elif name in DEPENDENT[kind][0]:
                routes[f"{name}-{kind}"] = plain.given(**option, **DEPENDENT[kind][1])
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
            routes[f"{name}-absorbed"] = Route(name, absorbed="site + fold")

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
    instrumented = Route("ols", instrumented=True)
    iv_quantile = Route("quantreg", instrumented=True)
    controlled = ("l2e", "rlm", "logit", "probit", "poisson", "negativebinomial", "glm", "tobit")
    return routes | {
        "ols-instrumented": instrumented,
        "ols-instrumented-liml-HC3": instrumented.given(estimator="liml", cov_type="HC3"),
        "ols-instrumented-gmm": instrumented.given(estimator="gmm"),
        "ols-instrumented-absorbed": replace(instrumented, absorbed="site + fold").given(
            estimator="fuller", cov_type="CR2", cluster="firm"
        ),
        "ols-instrumented-clusters_multiplier": replace(instrumented, bootstrap=drawn),
        "quantreg-instrumented": iv_quantile,
        "quantreg-instrumented-several-cluster": iv_quantile.given(**several, cluster="firm"),
        "quantreg-instrumented-smoothed": iv_quantile.given(**smoothed),
        "quantreg-instrumented-clusters_multiplier": replace(iv_quantile, bootstrap=drawn),
        **{f"{name}-instrumented": Route(name, instrumented=True) for name in controlled},
        "rlm-instrumented-robust_start": Route(
            "rlm", "fit", {"start": "robust"}, instrumented=True
        ),
        "l2e-instrumented-clusters_multiplier": Route("l2e", bootstrap=drawn, instrumented=True),
        "poisson-instrumented-absorbed": Route("poisson", absorbed="site", instrumented=True),
        "quantreg-several": Route("quantreg", options=several),
        "quantreg-several-cluster": Route("quantreg", options=several | {"cluster": "firm"}),
        "quantreg-several-smoothed": Route("quantreg", options=several | smoothed),
        "quantreg-several-shape": Route("quantreg", "shape", several),
        "quantreg-several-clusters_multiplier": Route("quantreg", options=several, bootstrap=drawn),
        "composite-smoothed": Route("composite", options=smoothed),
        "rlm-bisquare": Route("rlm", arguments={"M": "bisquare"}),
        "rlm-tv-robust_start": routes["rlm-tv"].given(start="robust"),
        "ols-shape-cluster": Route("ols", "shape", {"cluster": "firm"}),
        "ols-shape-clusters_multiplier": Route("ols", "shape", bootstrap=drawn),
        "ols-constrained-clusters_multiplier": Route("ols", "constrained", bootstrap=drawn),
        "ols-regularized-clusters_multiplier": Route("ols", "regularized", bootstrap=drawn),
        "ols-dask-clusters_multiplier": Route("ols", bootstrap=drawn, on_dask=True),
        "ols-absorbed-slopes": Route("ols", options={"cluster": "firm"}, absorbed="site[dose]"),
        "poisson-absorbed-HC3": Route("poisson", options={"cov_type": "HC3"}, absorbed="site"),
        "ols-regularized-cv-absorbed": replace(routes["ols-regularized-cv"], absorbed="site"),
        "poisson-regularized-absorbed": Route("poisson", "regularized", absorbed="site + fold"),
        "quantreg-regularized-absorbed": Route("quantreg", "regularized", absorbed="site"),
        "l2e-regularized-absorbed": Route("l2e", "regularized", penalty="mcp", absorbed="site"),
        "logit-absorbed-constrained": Route("logit", "constrained", absorbed="site"),
        "quantreg-absorbed-several": Route(
            "quantreg", "fit", several | {"cluster": "firm"}, absorbed="site"
        ),
        "quantreg-absorbed-smoothed": Route("quantreg", options=smoothed, absorbed="site"),
        "rlm-absorbed-clusters_multiplier": Route("rlm", bootstrap=drawn, absorbed="site"),
        "mmqreg-fit": Route("mmqreg"),
        "mmqreg-HAC": Route("mmqreg", options={"cov_type": "HAC"}),
        "mmqreg-several-two_way": Route("mmqreg", options=several | {"cluster": ["firm", "year"]}),
        "mmqreg-clusters_multiplier": Route("mmqreg", bootstrap=drawn),
        "mmqreg-absorbed-several": Route("mmqreg", options=several, absorbed="firm + site"),
        "mmqreg-absorbed-clusters_multiplier": Route("mmqreg", bootstrap=drawn, absorbed="firm"),
        "qte-several": Route("qte", options=several),
        "qte-treated-cluster": Route("qte", options={"target": "treated", "cluster": "firm"}),
        "qte-clusters_multiplier": Route("qte", options={"q": 0.37}, bootstrap=drawn),
        "decompose-mean": Route("decompose", arguments={"reference": "pooled"}),
        "decompose-several-cluster": Route("decompose", options=several | {"cluster": "firm"}),
        "decompose-clusters_multiplier": Route("decompose", options={"q": 0.37}, bootstrap=drawn),
        "powell-several-cluster": Route("powell", options={"q": [0.43, 0.71], "cluster": "firm"}),
        "powell-clusters_multiplier": Route("powell", bootstrap=drawn),
        "peng_huang-several": Route("peng_huang", options=several),
        "peng_huang-clusters_multiplier": Route("peng_huang", bootstrap=drawn),
        "rifreg-several": Route("rifreg", options=several),
        "rifreg-clusters_multiplier": Route("rifreg", bootstrap=drawn),
        "rifreg-absorbed": Route("rifreg", options={"q": 0.37}, absorbed="firm + site"),
        **{f"clogit-{entry}": Route("clogit", entry) for entry in ENTRIES[:3]},
        "clogit-HC1": Route("clogit", options={"cov_type": "HC1"}),
        "clogit-CR3": Route("clogit", options={"cov_type": "CR3", "cluster": "firm"}),
        "clogit-clusters_multiplier": Route("clogit", bootstrap=drawn),
        "cox-strata": Route("cox", arguments={"strata": "fold"}),
    }


ALL_ROUTES = _routes()
LEVELS = r"Intercept|\d\|\d"  # and cut points
IN_UNITS = ("estimates", "errors", "effects", "errors of effects")
DISCRETE = ("event", "count", "visits", "choice", "hours", "grade")


@dataclass(frozen=True)
class Problem:
    """A route on data, and how its figures map back to those of the problem as first written."""

    route: Route
    data: pd.DataFrame
    units: dict = field(default_factory=dict)
    shift: float = 0.0
    redefined: tuple = ()  # patterns of "kind: label" for figures that mean something else

    def assign(self, **columns):
        return replace(self, data=self.data.assign(**columns))

    def rescale(self, **units):
        scaled = self.assign(**{name: self.data[name] * unit for name, unit in units.items()})
        return replace(scaled, units=self.units | units)

    def redefine(self, *patterns):
        return replace(self, redefined=self.redefined + patterns)

    def mapped_back(self, kind, label, value):
        if kind in IN_UNITS:
            for name in self.units.keys() & re.findall(r"\w+", label):
                value *= abs(self.units[name]) if "errors" in kind else self.units[name]
        if kind == "predictions" or (kind == "estimates" and "Intercept" in label):
            value -= self.shift
        return value / self.units.get("y", 1) if kind in (*IN_UNITS, "predictions") else value


def figures(problem):
    """Every number of the result, and the classes of its warnings, by kind and label."""
    with warnings.catch_warnings(record=True) as caught, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", mmstats.MMStatsWarning)
        tables = dict(_tables(problem.route, problem.data))
    ours = (each.category for each in caught if issubclass(each.category, mmstats.MMStatsWarning))
    found = {("warnings", each.__name__): 1.0 for each in ours}
    for kind, table in tables.items():
        rows, columns = getattr(table, "index", [""]), getattr(table, "columns", [""])
        labels = (f"{row} {column}".strip() for row in rows for column in columns)
        for label, value in zip(labels, np.asarray(table, float).ravel(), strict=True):
            found[kind, label] = problem.mapped_back(kind, label, float(value))
    return found


def _tables(route, data):
    result = route.fit(data)
    if route.model in COMPARISONS:
        yield from {"estimates": result.params, "errors": result.bse}.items()
        return
    predicted = result.predict(exog=data[~data.index.duplicated()].loc[FEW])
    # Without a level, only differences count.
    has_level = "Intercept" in result.params.index[0] or route.absorbed
    yield "predictions", predicted if has_level else predicted - predicted.iloc[0]
    yield "estimates", result.params
    yield "loss", np.sum(result.objective)
    if route.has_errors or route.bootstrap:
        yield "errors", result.bse
    if not route.has_errors:
        return
    yield "wald", result.wald_test_terms(scalar=True).table[["statistic", "pvalue"]]
    if route.instrumented:
        yield "diagnostics", result.diagnostics
    elif route.model in ("quantreg", "mmqreg") and np.ndim(route.options.get("q")):
        yield "equal slopes", result.test_equal_slopes().statistic
    elif route.model == "mmqreg":
        yield "errors", result.scale_model.bse.add_suffix(" of the scale")
    elif (
        route.model in MODELS | GROUPED
        and route.entry == "fit"
        and not (route.on_dask or route.bootstrap)
    ):
        yield "likelihood ratio", result.lr_test_terms()[["statistic", "pvalue"]]
    if route.spec.response in DISCRETE and not (route.debias or route.model == "powell"):
        by = "column" if route.entry == "shape" or route.on_dask else "variable"
        effects = result.get_margeff(by=by).summary_frame()
        yield "effects", effects.iloc[:, 0]
        yield "errors of effects", effects.iloc[:, 1]


# The changes.


def row_order(problem):
    # The first row of each cluster stays, so that a seed draws the same clusters.
    data = problem.data
    stays = ~data["firm"].duplicated().to_numpy() & bool(problem.route.bootstrap)
    shuffled = data[~stays].sample(frac=1, random_state=0)
    return replace(problem, data=pd.concat([data[stays], shuffled]))


def reference_level(problem):
    levels = pd.Categorical(problem.data["g"], ["c", "a", "b"])
    return problem.assign(g=levels).redefine(LEVELS, r"(estimates|errors|effects).*\bg\b")


def base_class(problem):
    other = replace(problem, route=problem.route.built_with(base="train"))
    return other.redefine("^estimates:", "^errors:")


def column_units(problem):
    return problem.rescale(x=-(2.0**27), z=2.0**-20, dose=1000, near=2.0**25)


def column_origin(problem):
    data = problem.data
    return problem.assign(
        x=data["x"] + 1e4, year=data["year"] + 1990, far=data["far"] + 1e4
    ).redefine(LEVELS)


def response_units(problem):
    unit = {"y": 2.0**-23} if problem.route.spec.response == "y" else {"time": 2.0**30}
    scaled = problem.rescale(**unit).redefine("^loss")
    # Under a log link the unit goes to the intercept.
    return scaled.redefine("Intercept", "^predictions") if problem.route.model == "glm" else scaled


def response_origin(problem):
    return replace(problem.assign(y=problem.data["y"] + 1e6), shift=1e6).redefine("Intercept")


def weight_scale(problem):
    return problem.assign(w=problem.data["w"] * 1e6)


def counts(problem):
    data = problem.data
    repeated = data.iloc[np.arange(len(data)).repeat(data["times"])]
    repeated = repeated.assign(copy=repeated.groupby(level=0).cumcount().to_numpy())
    return replace(problem, route=problem.route.built_with(freq_weights=None), data=repeated)


def float32(problem):
    floats = problem.data.select_dtypes(float)
    return replace(problem, data=problem.data.astype(dict.fromkeys(floats, "float32")))


def nullable(problem):
    return replace(problem, data=problem.data.convert_dtypes())


def arrow(problem):
    return replace(problem, data=problem.data.convert_dtypes(dtype_backend="pyarrow"))


def on_dask(problem):
    on_partitions = replace(problem, route=replace(problem.route, on_dask=True))
    return on_partitions.redefine("^likelihood ratio", r"effects.*\bg\b")


def loaded(problem):
    return replace(problem, route=replace(problem.route, loaded=True))


def solves_anew(route):
    """Whether the route is more than other errors for the plain fit."""
    return not (route.bootstrap or route.debias or route.options.keys() & {"cov_type", "cluster"})


def runs_on_dask(name):
    """A fit on Dask costs twenty in memory, so each kind of pass is tried once or twice."""
    route = ALL_ROUTES[name]
    more = "ols-HC3|ols-constrained|logit-regularized|quantreg-several|*-fit-smoothed|*-fit-robust*"
    chosen = name == f"{route.model}-cluster" or matches(name, more)
    return chosen and route.model in MODELS and "status" not in route.spec.arguments


# The changes that mean something on some routes only.
APPLIES = {
    base_class: lambda route: route.spec.response == "choice",
    response_units: lambda route: route.spec.response in ("y", "time"),
    response_origin: lambda route: route.spec.response == "y",
    loaded: lambda route: not route.on_dask,
}
# The arguments that both sides start from, and the changes that are made together.
BUNDLES = {
    "counted": (
        {"freq_weights": "times"},
        (counts, row_order, column_units, response_units, float32, loaded),
    ),
    "weighted": (
        {"weights": "w"},
        (
            weight_scale,
            row_order,
            reference_level,
            base_class,
            column_origin,
            response_origin,
            arrow,
        ),
    ),
    "dask": ({"freq_weights": "times"}, (on_dask, row_order, column_units, nullable)),
}


def matches(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns.split("|"))


def is_exempt(route, change):
    return any(matches(route, routes) and matches(change, changes) for routes, changes, _ in EXEMPT)


def cases():
    for name, route in ALL_ROUTES.items():
        for bundle, (_, changes) in BUNDLES.items():
            if bundle == "dask" and not runs_on_dask(name):
                continue
            due = [each for each in changes if APPLIES.get(each, bool)(route)]
            due = [each for each in due if not is_exempt(name, each.__name__)]
            yield pytest.param(name, bundle, due, id=f"{name}-{bundle}")


def differences(problem, expected):
    """The worst disagreement in each kind of figure."""
    found, worst = figures(problem), {}
    for kind, label in sorted(found.keys() | expected.keys()):
        if any(re.search(pattern, f"{kind}: {label}") for pattern in problem.redefined):
            continue
        ours, theirs = found.get((kind, label), np.inf), expected.get((kind, label), -np.inf)
        if problem.route.constraint and kind == "wald" and np.isnan([ours, theirs]).all():
            continue  # A coefficient that is fixed has no test.
        # Errors are near 0.05, so estimates agree to a ten-thousandth of one. Replicates are
        # solved to a thousandth of one.
        rtol = 1e-6 if kind == "loss" else 2e-3 if problem.route.bootstrap else 1e-4
        absolute = kind in ("estimates", "predictions", "effects")
        excess = abs(ours - theirs) / (5e-6 if absolute else rtol * abs(theirs) + 1e-7)
        if not excess <= worst.get(kind, (1,))[0]:
            worst[kind] = excess, f"{kind} of {label}: {ours:.7g} for {theirs:.7g}"
    return [text for _, text in worst.values()]


@cache
def plain_figures(name, bundle):
    route = ALL_ROUTES[name].built_with(**BUNDLES[bundle][0])
    problem = Problem(route, route.data)
    return problem, figures(problem)


@pytest.mark.parametrize(("name", "bundle", "changes"), list(cases()))
def test_the_answer_does_not_change(name, bundle, changes):
    plain, expected = plain_figures(name, "counted" if bundle == "dask" else bundle)
    if together := differences(
        reduce(lambda problem, change: change(problem), changes, plain), expected
    ):
        singly = {change.__name__: differences(change(plain), expected) for change in changes}
        pytest.fail(str({change: found for change, found in singly.items() if found} or together))


SOLVED = [name for name, route in ALL_ROUTES.items() if solves_anew(route)]
WITH_SOLVERS = [name for name in SOLVED if ALL_ROUTES[name].model in MODELS | GROUPED]
WITH_SOLVERS = [name for name in WITH_SOLVERS if not name.startswith("quantreg-instrumented")]


@pytest.mark.parametrize("name", [name for name in WITH_SOLVERS if not ALL_ROUTES[name].absorbed])
def test_the_solver_does_not_matter(name):
    plain, expected = plain_figures(name, "counted")
    found = {}
    for method in sorted({*choices(plain.route, "method")} - {"auto"}):
        try:
            other = nullable(replace(plain, route=plain.route.given(method=method)))
            found[method] = differences(other, expected)
        except ValueError as refusal:
            if "method" not in str(refusal):  # Not every solver serves every loss or penalty.
                raise
    assert found
    assert not any(found.values()), str(found)


@pytest.mark.parametrize("name", [n for n in SOLVED if ALL_ROUTES[n].model not in COMPARISONS])
@pytest.mark.filterwarnings("ignore::mmstats.MMStatsWarning")
def test_predictions_on_fitted_rows_are_the_fitted_values(name):
    route = ALL_ROUTES[name]
    result = route.fit(route.data)
    fitted = pd.DataFrame(result.fittedvalues)
    is_mean = route.spec.response in DISCRETE and route.model != "powell"
    scale = {"which": "linear"} if is_mean else {}
    if np.ndim(route.options.get("q")) and route.model != "rifreg":
        scale = {"rearrange": False}
    few = [row for row in FEW if row in fitted.index]
    for rows in (fitted.index, few, few[:1]):
        predicted = pd.DataFrame(result.predict(exog=DATA.loc[rows], **scale))
        assert list(predicted.index) == list(rows)
        assert_allclose(predicted[fitted.columns], fitted.loc[rows], atol=1e-9)
