"""One result of every kind, and what must be the same after it has been saved."""

import warnings

import numpy as np

import mmstats
from tests.support.catalog import MODELS, ROUTES, sample

RIGHT = "center(x) + z + C(g, Treatment('b'))"


def _kinds():
    def route(name, entry):
        return lambda df: MODELS[name].fit(RIGHT, df, entry)

    def drawn(kind, **options):
        return lambda df: kinds[kind](df).bootstrap(reps=20, seed=0, **options)

    def tukey(df):
        from statsmodels.robust import norms

        return mmstats.rlm("y ~ x + z", df, M=norms.Hampel()).fit()

    kinds = {f"{name}-{entry}": route(name, entry) for name, entry in ROUTES}
    kinds |= {
        "spline": lambda df: mmstats.wls("y ~ bs(x, df=4):g + z", df, weights="w").fit(),
        "cluster": lambda df: mmstats.ols("y ~ x + z", df).fit(cluster="firm"),
        "quantiles": lambda df: mmstats.quantreg(f"y ~ {RIGHT}", df).fit(q=[0.3, 0.5, 0.7]),
        "smoothed": lambda df: mmstats.quantreg("y ~ x + z", df).fit(smooth="gaussian"),
        "robust-start": lambda df: mmstats.rlm("y ~ x + z", df).fit(start="robust"),
        "foreign-norm": tukey,
        "collinear": lambda df: mmstats.ols("y ~ x + I(2 * x) + I(z + 1e7)", df).fit(),
        "exposure": lambda df: mmstats.poisson("count ~ x + z", df, exposure="w").fit(),
        "base": lambda df: mmstats.mnlogit("choice ~ x + z", df, base="car").fit(),
        "strata": lambda df: mmstats.phreg("Surv(time, status) ~ x + z", df, strata="g").fit(),
        "arrays": lambda df: mmstats.QuantReg(df["y"], df[["x", "z"]]).fit(),
        "cv": lambda df: mmstats.ols(f"y ~ {RIGHT}", df).fit_regularized("scad", folds="g"),
        "refit": lambda df: mmstats.logit("event ~ x + z + w", df).fit_regularized(
            select="bic", refit=True
        ),
        "debiased": lambda df: kinds["ols-regularized"](df).debias(),
        "curves": lambda df: mmstats.ols("y ~ tv(x, order=1, alpha=0.01, by=g) + z", df).fit(),
        "grid": lambda df: mmstats.ols("y ~ tv(dose, np.round(x), alpha=0.01) + z", df).fit(),
        "shaped-quantiles": lambda df: mmstats.quantreg("y ~ concave(x) + z", df).fit(q=[0.3, 0.7]),
        "grouped": lambda df: mmstats.ols(f"y ~ {RIGHT}", df).fit_regularized(
            "group_lasso", alpha=0.02
        ),
        "low-rank": lambda df: mmstats.mnlogit("choice ~ x + z", df).fit_regularized(
            "nuclear", alpha=0.05
        ),
        "absorbed": lambda df: mmstats.poisson("count ~ x + z | firm + g", df).fit(),
        "absorbed-quantiles": lambda df: mmstats.quantreg("y ~ x + z | firm", df).fit(q=[0.3, 0.7]),
        "absorbed-slopes": lambda df: mmstats.ols("y ~ x | g[z]", df).fit(
            cov_type="CR2", cluster="firm"
        ),
        "moments": lambda df: mmstats.mmqreg("y ~ x + z | firm", df).fit(q=[0.3, 0.7]),
        "censored": lambda df: mmstats.censored_quantreg("hours ~ x + z", df, left=0).fit(q=0.6),
        "censored-times": lambda df: mmstats.censored_quantreg("Surv(y, status) ~ x + z", df).fit(
            q=[0.3, 0.5]
        ),
        "rif": lambda df: mmstats.rifreg("y ~ x + z | firm", df).fit(q=[0.3, 0.7]),
        "instrumented": lambda df: mmstats.ols("y ~ z | g | x ~ w + dose", df).fit(estimator="gmm"),
        "instrumented-quantiles": lambda df: mmstats.quantreg("y ~ z | x ~ count", df).fit(
            q=[0.3, 0.7]
        ),
        "control-function": lambda df: mmstats.l2e("y ~ z | x ~ count + visits", df).fit(),
        "qte": lambda df: mmstats.qte("y ~ x + z", df, treatment="event").fit(q=[0.3, 0.7]),
        "decomposition": lambda df: mmstats.decompose("y ~ x + g", df, by="event").fit(q=0.4),
        "bootstrap": drawn("cluster"),
        "quantiles-bootstrap": drawn("quantiles", method="multiplier"),
        "regularized-bootstrap": drawn("ols-regularized"),
        "shape-bootstrap": drawn("ols-shape"),
    }
    return kinds


KINDS = _kinds()


def fitted(kind):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmstats.MMStatsWarning)
        result = KINDS[kind](sample())
        result.summary()
    return result


def new_rows():
    new = sample().iloc[[3, 40, 77]].copy()
    new.loc[40, "x"] = np.nan
    return new


def figures(result):
    """The numbers that a result must give without its rows, as lists."""
    numbers = {
        "tidy": result.tidy().select_dtypes("number"),
        "predict": result.predict(new_rows()) if hasattr(result, "predict") else [],
        "objective": result.objective,
    }
    return {name: np.asarray(values, float).ravel().tolist() for name, values in numbers.items()}


def outputs(result):
    """`figures`, and the text that must be the same."""
    text = {"summary": result.summary().as_text(), "table": mmstats.table([result]).as_text()}
    return {name: repr(values) for name, values in figures(result).items()} | text
