"""Programs written against the release, by name. Each takes the rows and gives a result.

They share no code or data with other tests, so that nothing else can change what they ask.
"""

import io
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.robust import norms, scale

import mmstats
from mmstats import penalties

RIGHT = "center(x) + z + C(g, Treatment('b'))"
HC = ["HC0", "HC1", "HC2", "HC3"]
DENSITIES = ["nid", "iid", "kernel", "HAC"]
# The formula function, the response, the arguments of fit and the covariances other than clusters.
MODELS = {
    "ols": ("ols", "y", {}, ["nonrobust", *HC, "HAC"]),
    "l2e": ("l2e", "y", {}, [*HC, "HAC"]),
    "rlm": ("rlm", "y", {}, ["nonrobust", "H1", "H2", "H3", *HC, "HAC"]),
    "quantreg": ("quantreg", "y", {"q": 0.43}, DENSITIES),
    "composite": ("composite_quantreg", "y", {"q": [0.31, 0.67]}, DENSITIES),
    "logit": ("logit", "event", {}, ["nonrobust", *HC, "HAC"]),
    "poisson": ("poisson", "count", {}, ["nonrobust", *HC, "HAC"]),
    "mnlogit": ("mnlogit", "choice", {}, ["nonrobust", "HC0", "HC1", "HAC"]),
    "cox": ("phreg", "Surv(time, status)", {}, ["nonrobust", "HC0", "HC1"]),
    "aft": ("aft", "Surv(time, status)", {}, ["HC0", "HC1"]),
}
SHAPED = list(MODELS)[:7]
METHODS = ["pairs", "multiplier", "wild", "block"]
SHAPE = "x + z + increasing(dose)"
QUANTILES = [0.31, 0.53, 0.71]


@cache
def _rows():
    return pd.read_csv(Path(__file__).with_name("rows.csv"), float_precision="round_trip")


def rows(n=None):
    return _rows().iloc[:n].copy()


def halved(values):
    return values / 2


STEP, EDGES = 2.5, [-9, 0, 9]
NAMESPACE = {"halved": halved}


def build(model, right, df, **arguments):
    function, response, *_ = MODELS[model]
    return getattr(mmstats, function)(f"{response} ~ {right}", df, **arguments)


def fit(model, right="x + z", given=None, *, entry="fit", first=(), **options):
    """A case. ``given`` goes to the model; ``first`` and ``options`` go to its method ``entry``."""

    def case(df):
        method = getattr(build(model, right, df, **given or {}), entry)
        return method(*first, **MODELS[model][2] | options)

    return case


def penalized(model, penalty="lasso", right="x + z + w", given=None, **options):
    return fit(model, right, given, entry="fit_regularized", first=[penalty], **options)


def constrained(model, constraints, right="x + z", **options):
    text = constraints.format(**{n: f"car:{n}" if model == "mnlogit" else n for n in "xz"})
    return fit(model, right, entry="fit_constrained", first=[text], **options)


def then(case, method, *arguments, **options):
    return lambda df: getattr(case(df), method)(*arguments, **options)


def drawn(case, method="pairs", reps=8, **options):
    return then(case, "bootstrap", reps, method, seed=0, **options)


def changed(case, **columns):
    return lambda df: case(df.assign(**columns))


def widened(case):
    """With sixty more columns, v0 to v59, that have nothing to do with the response."""

    def wide(df):
        noise = np.random.default_rng(0).normal(size=(len(df), 60))
        return case(df.join(pd.DataFrame(noise.round(3)).add_prefix("v")))

    return wide


def saved_before(case, keep_data):
    def again(df):
        file = io.BytesIO()
        case(df).save(file, keep_data=keep_data)
        return mmstats.load(io.BytesIO(file.getvalue()))

    return again


def on_dask(case):
    def partitioned(df):
        import dask.dataframe as dd

        return case(dd.from_pandas(df, npartitions=2))

    return partitioned


def routes():
    """Every model by each way to fit it, and the variants that have results of their own."""
    cases = {}
    for model in MODELS:
        cases[f"{model}-fit"] = fit(model, RIGHT)
        cases[f"{model}-regularized"] = penalized(model, right=RIGHT, alpha=0.01)
        cases[f"{model}-constrained"] = constrained(model, "{z} >= 0", RIGHT)
        if model in SHAPED:
            cases[f"{model}-shape"] = fit(model, f"{RIGHT} + increasing(dose)")
    return cases | {
        "spline": fit("ols", "bs(x, df=4):g + z", {"weights": "w"}),
        "cluster": fit("ols", cluster="firm"),
        "quantiles": fit("quantreg", RIGHT, q=QUANTILES),
        "smoothed": fit("quantreg", smooth="gaussian"),
        "robust-start": fit("rlm", start="robust"),
        "foreign-norm": fit("rlm", given={"M": norms.Hampel()}),
        "collinear": fit("ols", "x + I(2 * x) + I(z + 1e3)"),
        "exposure": fit("poisson", given={"exposure": "w"}),
        "base": fit("mnlogit", given={"base": "car"}),
        "strata": fit("cox", given={"strata": "g"}),
        "arrays": lambda df: mmstats.QuantReg(df["y"], df[["x", "z"]]).fit(),
        "cv": penalized("ols", "scad", RIGHT, folds="g", n_alphas=12),
        "refit": penalized("logit", select="bic", refit=True, n_alphas=12),
        "debiased": then(cases["ols-regularized"], "debias"),
        "curves": fit("ols", "tv(x, order=1, alpha=0.01, by=g) + z"),
        "grid": fit("ols", "tv(dose, np.round(x), alpha=0.01) + z"),
        "shaped-quantiles": fit("quantreg", "concave(x) + z", q=[0.31, 0.71]),
        "grouped": penalized("ols", "group_lasso", RIGHT, alpha=0.02),
        "low-rank": penalized("mnlogit", "nuclear", "x + z", alpha=0.05),
        "bootstrap": drawn(fit("ols", cluster="firm"), reps=20),
        "quantiles-bootstrap": drawn(fit("quantreg", q=QUANTILES), "multiplier"),
        "regularized-bootstrap": drawn(cases["ols-regularized"]),
        "shape-bootstrap": drawn(cases["ols-shape"], "wild"),
    }


class OwnNorm(norms.HuberT):
    """A user's class, which a file cannot hold."""


def _labelled(df):
    """Labels and columns of every type that a file has a tag for."""
    days = pd.date_range("2020-01-01", periods=len(df), tz="Europe/Paris")
    df = df[["y", "x", "z", "g", "dose"]].assign(
        g=pd.Categorical(df["g"], ["c", "b", "a"], ordered=True),
        dose=df["dose"].astype("Int64").mask(df.index == 4),
        day=days,
        date=days.date,
        wait=days - days[0],
        month=days.tz_localize(None).to_period("M"),
        band=pd.cut(df["x"], 2),
        flag=(df["z"] > 0).astype("boolean"),
    )
    index = pd.MultiIndex.from_product([["p", "q"], range(len(df) // 2)], names=["unit", "t"])
    return fit("ols", "x + z + g + dose")(df.set_axis(index))


def _sparse(df):
    return mmstats.OLS(df["y"], sparse.csr_array(df[["x", "z", "dose"]].to_numpy()))


def variants():
    """What has a class, an attribute or a branch that no route has."""
    cases = {}
    levelled = {
        "ridge": penalties.Ridge(),
        "elastic-net": penalties.ElasticNet(0.3),
        "adaptive-lasso": penalties.AdaptiveLasso(),
        "adaptive-net": penalties.AdaptiveElasticNet(2, 0.7),
        "mcp": penalties.MCP(3, 0.1),
        "geman-reynolds": penalties.GemanReynolds(2),
        "log": penalties.Log(2),
        "l0": penalties.L0(),
        "fused": penalties.Fused(),
        "fused-matrix": penalties.Fused(np.array([[1.0, -1, 0], [0, 1, 1]])),
        "lasso-by-name": penalties.Lasso({"x": 2.0}),
        "lasso-by-place": penalties.Lasso([1, 2, 0.5]),
    }
    for name, penalty in levelled.items():
        cases[f"penalty-{name}"] = penalized("ols", penalty, alpha=0.03)
    for norm in ["bisquare", "cauchy", "geman_mcclure", "log_cosh", "lq"]:
        cases[f"rlm-{norm}"] = fit("rlm", given={"M": norm})
    for norm in ["HuberT", "TukeyBiweight", "AndrewWave", "RamsayE", "TrimmedMean", "LeastSquares"]:
        cases[f"rlm-{norm}"] = fit("rlm", given={"M": getattr(norms, norm)()})
    for kernel in ["uniform", "logistic", "moreau"]:
        cases[f"smoothed-{kernel}"] = fit("quantreg", smooth=kernel)
    for model in SHAPED:
        cases[f"{model}-shape-constrained"] = constrained(model, "z >= 0", SHAPE)
    for model in ["ols", "rlm", "quantreg", "composite", "mnlogit", "cox"]:
        cases[f"{model}-equality"] = constrained(model, "{x} + {z} = 0.1")
    for model in MODELS:
        cases[f"{model}-refit"] = penalized(model, alpha=0.03, refit=True)
    wide = "x + z + " + " + ".join(f"v{j}" for j in range(16))
    tied = {"time": lambda df: np.ceil(df["time"] * 4)}
    late = "Surv(start, time, status) ~ x + z"
    plane = {"y": lambda df: np.where(df.index % 5 > 0, 1 + 2 * df["x"] - df["z"], df["y"])}
    return cases | {
        "penalty-sparse": penalized("ols", penalties.Sparse(2)),
        "penalty-rank": penalized("mnlogit", penalties.Rank(1)),
        "mnlogit-grouped": penalized("mnlogit", "group_lasso", alpha=0.03),
        "unpenalized": penalized("ols", alpha=0.05, unpenalized="z", standardize=False),
        "smoothed-regularized": penalized("quantreg", alpha=0.02, smooth="gaussian"),
        "robust-regularized": penalized("rlm", "mcp", alpha=0.1, start="robust"),
        "sis": widened(penalized("ols", right=wide, alpha=0.1, screen="sis")),
        "isis": widened(penalized("ols", right=wide, alpha=0.1, screen="isis")),
        "debiased-wide": widened(then(penalized("ols", right=wide, alpha=0.1), "debias")),
        "debiased-logit": widened(then(penalized("logit", right=wide, alpha=0.05), "debias")),
        "debiased-quantile": widened(then(penalized("quantreg", right=wide, alpha=0.05), "debias")),
        "cv-clustered": penalized("poisson", n_alphas=6, folds=3, seed=1, cluster="firm"),
        "refit-bootstrap": drawn(penalized("ols", alpha=0.1, refit=True)),
        "equality-bootstrap": drawn(constrained("ols", "x + z = 0.1")),
        "inequality-bootstrap": drawn(constrained("logit", "z >= 0"), "multiplier"),
        "shape-equality": constrained("ols", "x + z = 0.1", SHAPE),
        "shape-constrained-bootstrap": drawn(constrained("ols", "z >= 0", SHAPE), "wild"),
        "shaped-quantiles-bootstrap": drawn(fit("quantreg", SHAPE, q=[0.31, 0.71]), "wild", 4),
        "shape-robust-start": fit("rlm", SHAPE, start="robust"),
        "shape-smoothed": fit("quantreg", SHAPE, smooth="gaussian"),
        "shape-clustered": fit("ols", SHAPE, {"weights": "w"}, cluster="firm"),
        "unimodal": fit("ols", "unimodal(x) + z"),
        "two-shapes": fit("ols", "increasing(x) + convex(x) + decreasing(z) + w"),
        "tv-cv": fit("ols", "tv(np.round(x)) + z", folds=3, seed=1),
        "one-of-quantiles": lambda df: fit("quantreg", q=QUANTILES)(df)[0.53],
        "one-of-drawn": lambda df: drawn(fit("quantreg", q=QUANTILES), "multiplier")(df)[0.53],
        "nested-norm": fit("rlm", given={"M": norms.MQuantileNorm(0.6, norms.HuberT())}),
        "nothing-selected": penalized("cox", alpha=5.0, refit=True),
        "constants": fit("ols", "I(x * STEP) + pd.cut(z, EDGES) + C(dose, levels=range(4))"),
        "quantiles-smoothed": fit("quantreg", q=QUANTILES, smooth="gaussian"),
        "composite-smoothed": fit("composite", smooth="logistic"),
        "vcov-robust": fit("quantreg", vcov="robust"),
        "vcov-iid": fit("quantreg", vcov="iid", kernel="gau", bandwidth="bofinger"),
        "huber-scale": fit("rlm", scale_est=scale.HuberScale()),
        "own-scale": fit("rlm", scale_est=lambda resid: np.abs(resid).mean()),
        "held-scale": fit("rlm", given={"tuning": 2.0}, update_scale=False, cov="H2"),
        "own-norm": fit("rlm", given={"M": OwnNorm()}),
        "l2e-best": fit("l2e", start="best", seed=2),
        "l2e-from-ols": fit("l2e", start="ols"),
        "separated-logit": changed(fit("logit"), event=lambda df: df["x"] > 3),
        "separated-poisson": changed(
            fit("poisson", "x + g"), count=lambda df: df["count"] * (df["g"] != "c")
        ),
        "degenerate-l2e": changed(fit("l2e"), **plane),
        "degenerate-rlm": changed(fit("rlm", start="robust"), **plane),
        "unconverged": fit("poisson", maxiter=1),
        "frequencies": fit("logit", given={"freq_weights": "f", "offset": "w"}),
        "both-weights": fit("ols", given={"weights": "w", "freq_weights": "dose"}),
        "two-way": fit("ols", cluster=["firm", "year"]),
        "hac": fit("ols", cov_type="HAC", cov_kwds={"maxlags": 2, "kernel": "uniform"}),
        "block-bootstrap": drawn(fit("poisson"), "block", block_length=4),
        "efron": changed(fit("cox", given={"ties": "efron"}), **tied),
        "breslow": changed(fit("cox", given={"offset": "w"}), **tied),
        "start-stop": lambda df: mmstats.phreg(late, df, ties="efron").fit(cluster="firm"),
        "entry": lambda df: mmstats.phreg("time ~ x + z", df, "status", "start").fit(),
        "sparse": lambda df: _sparse(df).fit(),
        "sparse-regularized": lambda df: _sparse(df).fit_regularized("lasso", alpha=0.02),
        "unnamed": lambda df: mmstats.Logit(df["event"].values, df[["x", "z"]].values).fit(),
        "no-intercept": fit("ols", "0 + g + x"),
        "own-function": fit("ols", "halved(x) + np.exp(z)"),
        "transforms": fit("ols", "cr(x, df=3) - 1 + standardize(z) + C(g, Sum) + C(dose, Poly)"),
        "missing": changed(fit("rlm"), z=lambda df: df["z"].mask(df.index % 11 == 0)),
        "labels": _labelled,
        "saved-twice": saved_before(drawn(fit("quantreg")), True),
        "saved-twice-shape": saved_before(fit("ols", SHAPE), True),
        "saved-twice-penalized": saved_before(penalized("ols", alpha=0.03), True),
        "saved-twice-bare": saved_before(fit("cox", cluster="firm"), False),
        "dask-ols": on_dask(fit("ols", "x + z + g", cluster="firm")),
        "dask-logit-bootstrap": on_dask(drawn(fit("logit"), "multiplier", 3)),
        "dask-quantreg": on_dask(fit("quantreg")),
    }


def covariances():
    cases = {}
    for model, (*_, kinds) in MODELS.items():
        cases |= {f"{model}-cov-{kind}": fit(model, cov_type=kind) for kind in kinds}
        cases[f"{model}-cov-cluster"] = fit(model, cluster="firm")
        cases[f"{model}-cov-two-way"] = fit(model, cluster=["firm", "year"])
        cases[f"{model}-weights"] = fit(model, given={"weights": "w"})
        cases[f"{model}-frequencies"] = fit(model, given={"freq_weights": "f"})
    plain = {"use_correction": False, "df_correction": False}
    return cases | {
        "quantreg-cov-cluster-plain": fit("quantreg", cluster="firm", cov_kwds=plain),
        "quantiles-cov-cluster": fit("quantreg", q=QUANTILES, cluster="firm"),
    }


def bootstraps():
    cases = {}
    for model in MODELS:
        cases |= {f"{model}-{method}": drawn(fit(model), method, 19) for method in METHODS}
        cases[f"{model}-clustered-pairs"] = drawn(fit(model), groups="firm")
        cases[f"{model}-penalized-pairs"] = drawn(penalized(model, alpha=0.02), reps=3)
        cases[f"{model}-equality-pairs"] = drawn(constrained(model, "{x} + {z} = 0.1"), reps=3)
    for model in SHAPED:
        cases[f"{model}-shape-wild"] = drawn(fit(model, SHAPE), "wild", 3)
    for model in ["ols", "quantreg", "logit"]:
        kinds = {
            "clustered": fit(model, cluster="firm"),
            "frequencies": fit(model, given={"freq_weights": "f"}),
            "equality": constrained(model, "x + z = 0.1"),
            "inequality": constrained(model, "z >= 0"),
            "shape": fit(model, SHAPE),
            "shape-constrained": constrained(model, "z >= 0", SHAPE),
            "penalized": penalized(model, alpha=0.02),
        }
        for kind, case in kinds.items():
            for method in METHODS:
                if (kind, method) not in [("clustered", "block"), ("penalized", "wild")]:
                    cases.setdefault(f"{model}-{kind}-{method}", drawn(case, method, 3))
    cases |= {f"quantiles-{m}": drawn(fit("quantreg", q=QUANTILES), m, 4) for m in METHODS}
    cases["ols-few-clusters-wild"] = drawn(fit("ols"), "wild", groups="dose")
    return {f"draws-{name}": case for name, case in cases.items()}


def _lr_test(model, df, method="asymptotic", **options):
    full, restricted = fit(model, "x + z + w", **options)(df), fit(model, "x")(df)
    return tuple(full.compare_lr_test(restricted, method=method, reps=19, seed=0))


def selections_and_tests():
    cases = {}
    for model in MODELS:
        cases[f"{model}-lr"] = partial(_lr_test, model)
        cases[f"{model}-lr-cluster"] = partial(_lr_test, model, cluster="firm")
        cases[f"{model}-lr-bootstrap"] = partial(_lr_test, model, method="bootstrap")
        cases[f"{model}-cv"] = penalized(model, n_alphas=5, folds=3, seed=1)
        cases[f"{model}-path"] = fit(
            model, "x + z + w", entry="fit_path", first=["lasso"], n_alphas=4, select="bic"
        )
        cases[f"{model}-adaptive"] = penalized(model, "adaptive_lasso", alpha=0.01)
        cases[f"{model}-debias"] = then(penalized(model, alpha=0.02), "debias")
    for rule in ["cv_1se", "aic", "ebic"]:
        cases[f"select-{rule}"] = penalized("ols", select=rule, n_alphas=12, seed=2)
    for model in ["quantreg", "logit"]:
        cases[f"{model}-tv-cv"] = fit(model, "tv(np.round(x)) + z", folds=2, seed=1)
    many = "x + z + " + " + ".join(f"v{j}" for j in range(60))
    pilot = widened(penalized("ols", "adaptive_lasso", many, alpha=0.05, folds=3, seed=1))
    equality = constrained("logit", "x + z = 0.1")
    return cases | {
        "adaptive-cv-pilot": pilot,
        "ols-lr-hac-bootstrap": partial(_lr_test, "ols", method="bootstrap", cov_type="HAC"),
        "logit-lr-equality": lambda df: tuple(fit("logit")(df).compare_lr_test(equality(df))),
    }


ROUTES, VARIANTS = routes(), variants()
CASES = ROUTES | VARIANTS | covariances() | bootstraps() | selections_and_tests()
