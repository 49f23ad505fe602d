"""A result as statsmodels' own. Its classes are given our estimates, and never fit anything."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.discrete import conditional_models as conditional
from statsmodels.discrete import discrete_model as discrete
from statsmodels.duration.hazard_regression import PHReg, PHRegResults
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.miscmodels import ordinal_model as ordinal
from statsmodels.regression import linear_model as linear
from statsmodels.regression.quantile_regression import QuantReg, QuantRegResults
from statsmodels.robust import norms
from statsmodels.robust.robust_linear_model import RLM, RLMResults, RLMResultsWrapper

from mmstats._formula.patsy_design import PatsyDesign
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import needs_memory
from mmstats._messages import Unavailable, quietly, warn
from mmstats._results.compat.plain import departure
from mmstats._typing import Array
from mmstats.errors import DataError, InferenceWarning

_MOST_REPEATED_CELLS = 100_000_000


class _Source:
    """A result's rows as statsmodels takes them: each as often as its frequency weight says."""

    def __init__(self, result: Any) -> None:
        self.result, self.record, self.data = result, result._record, result._record.data
        self.params = self.record.estimates.copy()
        self.positions = np.arange(len(self.data.index))
        if (counts := self.data.rows.get("freq_weights")) is not None:
            if np.any(counts % 1) or counts.sum() * self.params.size > _MOST_REPEATED_CELLS:
                raise ValueError(
                    "statsmodels needs each row repeated, and these freq_weights are fractions or "
                    "stand for too many rows."
                )
            self.positions = np.repeat(self.positions, counts.astype(np.intp))
        self.index = self.data.index[self.positions]

    def row(self, name: str) -> Array | None:
        values = self.data.rows.get(name)
        return None if values is None else values[self.positions]

    @cached_property
    def endog(self) -> pd.Series:
        return pd.Series(self.data.y[self.positions], self.index, float, self.data.response_name)

    @cached_property
    def exog(self) -> pd.DataFrame:
        X = dense(self.data.X[:, self.record.kept])[self.positions]
        return pd.DataFrame(X, self.index, self.record.kept_columns)

    @cached_property
    def covariance(self) -> Array:
        return self.result.cov_params().to_numpy(copy=True)

    @cached_property
    def normalized(self) -> Array:
        return self.result.normalized_cov_params.to_numpy(copy=True)

    def frame(self) -> pd.DataFrame:
        """The data's columns on these rows, with text as categoricals."""
        columns = {}
        for name in self.data.table.names:
            with contextlib.suppress(DataError):  # Two columns of one name.
                if (column := self.data.table.column(name)).ndim == 1:
                    columns[name] = column.array.take(self.positions)
        frame = pd.DataFrame(columns, index=self.index)
        # marginaleffects takes no text.
        for name in self.data.spec.scope.columns:
            if name in frame and pd.api.types.is_string_dtype(frame[name]):
                frame[name] = frame[name].astype("category")
            if name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype):
                frame[name] = frame[name].cat.remove_unused_categories()
        return frame


def _two_stage(source: _Source) -> Any:
    from statsmodels.sandbox.regression.gmm import IV2SLS, IVRegressionResults

    given, X = source.data.instruments, source.exog.to_numpy()
    controls = X[:, ~np.isin(source.record.kept, given.endogenous)]
    Z = np.column_stack([controls, dense(given.Z)[source.positions]])
    model, units = IV2SLS(source.endog, source.exog, Z), np.linalg.norm(Z, axis=0).clip(1e-300)
    model.xhatparams = np.linalg.lstsq(Z / units, X, rcond=None)[0] / units[:, None]
    fitted = Z @ model.xhatparams
    model.xhatprod, model.normalized_cov_params = fitted.T @ fitted, source.normalized
    found = IVRegressionResults(model, source.params, model.normalized_cov_params)
    found.exog_hat, found.exog_hat_params = fitted, model.xhatparams
    # Else anova_lm would decompose the least-squares fit.
    found.effects = np.full(source.params.size, np.nan)
    for kind in ("HC0", "HC1", "HC2", "HC3"):  # Theirs need a pseudo-inverse that IV2SLS lacks.
        found._cache[f"cov_{kind}"] = getattr(source.result, f"cov_{kind}")
    return _with_overall_test(found, source)


def _with_overall_test(found: Any, source: _Source) -> Any:
    with contextlib.suppress(ValueError), quietly():
        found._cache.update(fvalue=source.result.fvalue, f_pvalue=source.result.f_pvalue)
    return linear.RegressionResultsWrapper(found)


def _least_squares(source: _Source) -> Any:
    if source.data.instruments:
        return _two_stage(source)
    if (weights := source.row("weights")) is None:
        model, kind = linear.OLS(source.endog, source.exog), linear.OLSResults
    else:
        model, kind = linear.WLS(source.endog, source.exog, weights), linear.RegressionResults
    # Their own pseudo-inverse would take columns of unlike sizes for collinear.
    q, r = np.linalg.qr(model.wexog)
    model.pinv_wexog, model.rank = solve_triangular(r, q.T), len(r)
    model.wexog_singular_values = np.linalg.svd(r, compute_uv=False)
    model.normalized_cov_params = model.pinv_wexog @ model.pinv_wexog.T
    model.df_model, model.df_resid = source.result.df_model, source.result.df_resid
    found = kind(model, source.params, model.normalized_cov_params)
    found.effects = q.T @ model.wendog  # anova_lm's sums of squares, here with the weights.
    return _with_overall_test(found, source)


def _quantile(source: _Source) -> Any:
    model = QuantReg(source.endog, source.exog)
    model.df_model, model.df_resid = source.result.df_model, source.result.df_resid
    found = QuantRegResults(model, source.params, source.covariance)
    found.q, found.iterations = source.result.q, source.record.convergence.iterations
    found.sparsity = found.bandwidth = np.nan  # Our errors do not come from one density.
    found._cache["prsquared"] = source.result.prsquared
    return linear.RegressionResultsWrapper(found)


def _robust(source: _Source) -> Any:
    result = source.result
    norm = result._m_loss.norm
    theirs = {"Huber": norms.HuberT, "Bisquare": norms.TukeyBiweight}.get(type(norm).__name__)
    model = RLM(
        source.endog, source.exog, theirs(norm.tuning) if theirs else getattr(norm, "source", norm)
    )
    model.scale, model.weights = result.scale, result.weights.to_numpy()[source.positions]
    model.cov = "H1"  # Their result starts from it, and is then given ours.
    found = RLMResults(model, source.params, model.normalized_cov_params, result.scale)
    found.fit_history = {"iteration": source.record.convergence.iterations}
    scale_est = source.record.settings.get("scale_est", "mad")
    found.fit_options = {"cov": result.cov_type, "scale_est": scale_est, "norm": str(norm)}
    # Their p-values are the normal's, whatever use_t says.
    found._cache.update(bcov_scaled=source.covariance, pvalues=result.pvalues.to_numpy())
    return RLMResultsWrapper(found)


def _likelihood(source: _Source, model: Any, params: Array, kind: Any, wrapper: Any) -> Any:
    inner = LikelihoodModelResults(model, params, source.normalized)
    inner.mle_retvals = source.result.mle_retvals
    inner.mle_settings = {"optimizer": source.record.convergence.method}
    found = kind(model, inner)
    found._cache["llnull"] = source.result.llnull
    return wrapper(found)


def _binary(source: _Source) -> Any:
    name = source.record.model
    model = getattr(discrete, name)(source.endog, source.exog, offset=source.row("offset"))
    kind = getattr(discrete, f"{name}Results")
    return _likelihood(source, model, source.params, kind, discrete.BinaryResultsWrapper)


def _count(source: _Source) -> Any:
    name, shifts = source.record.model, {key: source.row(key) for key in ("offset", "exposure")}
    theirs = getattr(discrete, name)(source.endog, source.exog, **shifts)
    theirs._transparams = False  # Else a negative binomial reads alpha as its logarithm.
    kinds = getattr(discrete, f"{name}Results"), getattr(discrete, f"{name}ResultsWrapper")
    return _likelihood(source, theirs, source.params, *kinds)


def _multinomial(source: _Source) -> Any:
    classes, others = source.data.classes, source.record.equations
    base_first = [*(label for label in classes if label not in others), *others]
    labels = pd.Categorical.from_codes(source.endog.astype(int), pd.Index(classes))
    endog = pd.Series(labels.reorder_categories(base_first), source.index, name=source.endog.name)
    model, params = discrete.MNLogit(endog, source.exog), source.result.params.to_numpy(copy=True)
    kinds = discrete.MultinomialResults, discrete.MultinomialResultsWrapper
    return _likelihood(source, model, params, *kinds)


def _ordered(source: _Source) -> Any:
    """Their params hold the first cut point, and then the logarithms of the steps to the next."""
    width, params, classes = source.record.kept.size, source.params, pd.Index(source.data.classes)
    steps, jacobian = np.diff(params[width:]), np.eye(params.size)
    jacobian[width + 1 :] = np.diff(jacobian[width:], axis=0) / steps[:, None]
    params[width + 1 :] = np.log(steps)
    source.covariance, source.normalized = (
        jacobian @ each @ jacobian.T for each in (source.covariance, source.normalized)
    )
    labels = pd.Categorical.from_codes(source.endog.astype(int), classes, ordered=True)
    endog = pd.Series(labels, source.index, name=source.endog.name)
    link, exog = source.record.arguments["link"], source.exog if width else None
    model = ordinal.OrderedModel(endog, exog, source.row("offset"), link)
    kinds = ordinal.OrderedResults, ordinal.OrderedResultsWrapper
    wrapped = _likelihood(source, model, params, *kinds)
    wrapped._results.hasconst = 0
    return wrapped


def _conditional(source: _Source) -> Any:
    if "freq_weights" in source.data.rows:
        raise ValueError("statsmodels' ConditionalLogit has no weights of this kind.")
    groups, offset = source.data.rows["groups"], source.row("offset")
    shift = {} if offset is None else {"offset": offset}
    model = conditional.ConditionalLogit(source.endog, source.exog, groups=groups, **shift)
    found = conditional.ConditionalResults(model, source.params, source.normalized, 1)
    sizes = np.unique(groups, return_counts=True)[1]
    found.method, found.nobs = source.record.convergence.method, len(groups)
    found.n_groups = sizes.size
    found._group_stats = [str(sizes.min()), str(sizes.max()), f"{sizes.mean():.1f}"]
    return conditional.ConditionalResultsWrapper(found)


def _generalized(source: _Source) -> Any:
    result, weights = source.result, source.row("weights")
    endog: Any = source.endog
    if weights is not None and source.record.arguments["precisions"] == "trials":
        counts = np.column_stack([endog * weights, (1 - endog) * weights])
        endog, weights = pd.DataFrame(counts, source.index, ["successes", "failures"]), None
    shifts = {key: source.row(key) for key in ("offset", "exposure")}
    model = glm.GLM(endog, source.exog, result.family, **shifts, var_weights=weights)
    model.df_model, model.df_resid = result.df_model, result.df_resid
    model.scale, model.scaletype = result.scale, source.record.settings["scale"]
    model.mu = model.predict(source.params)
    found = glm.GLMResults(model, source.params, source.normalized, result.scale)
    record = source.record.convergence
    found.method, found.converged = record.method, record.converged
    found.fit_history = {"iteration": record.iterations}
    found.mle_settings = {"optimizer": record.method}
    return glm.GLMResultsWrapper(found)


def _cox(source: _Source) -> Any:
    rows = {name: source.row(name) for name in ("status", "entry", "strata", "offset")}
    if rows["entry"] is not None and not source.record.arguments["closed_entry"]:
        rows["entry"] = np.nextafter(rows["entry"], np.inf)  # Theirs are at risk as they enter.
    if rows["strata"] is not None:
        rows["strata"] = pd.Index(source.result._strata).to_numpy()[rows["strata"]]
    model = PHReg(source.endog, source.exog, **rows, ties=source.result.model.ties)
    model.groups = None
    return PHRegResults(model, source.params, source.covariance)


_BUILDERS: dict[str, Callable[[_Source], Any]] = {
    "OLS": _least_squares,
    "QuantReg": _quantile,
    "RLM": _robust,
    "Logit": _binary,
    "Probit": _binary,
    "Poisson": _count,
    "NegativeBinomial": _count,
    "MNLogit": _multinomial,
    "Ordered": _ordered,
    "ConditionalLogit": _conditional,
    "GLM": _generalized,
    "Cox": _cox,
}


def _check(result: Any, plain: bool) -> None:
    record = result._record
    if record.model not in _BUILDERS:
        raise ValueError(
            f"statsmodels has no {record.model} model. For a table use mmstats.table(), and for "
            "marginal effects get_margeff()."
        )
    if record.levels:
        raise ValueError("A statsmodels result has one quantile. Take one, as in res[0.5].")
    two_stage = record.settings.get("estimator") == "2sls" and not (plain or record.data.weighted)
    if reason := departure(record, allowed=["instruments"] * two_stage):
        raise ValueError(f"statsmodels has no such result: {reason}")
    if record.data.weighted and record.model != "OLS" and not record.arguments.get("precisions"):
        raise ValueError(f"statsmodels' {record.model} has no weights of this kind.")
    if not result._rows.in_memory:
        raise needs_memory("A statsmodels result", "Fit a frame that is in memory.")


def _give_errors(found: Any, source: _Source) -> None:
    result, options = source.result, source.record.errors
    found.cov_params_default, found.cov_type = source.covariance, result.cov_type
    found.cov_kwds = {"description": f"Standard errors: {result._errors_label}."}
    if options.kind == "cluster" and len(options.groups) == 1:
        found.cov_kwds["groups"] = options.groups[0][source.positions]
    if options.kind == "HAC":
        found.cov_kwds["maxlags"] = options.maxlags
    found.use_t, found.df_resid_inference = result.use_t, result._df_denominator
    if result._freedom is not None and result.use_t:
        found.df_resid_inference = fewest = float(np.nanmin(result._own_df))
        warn(
            f"Under {options.kind} each coefficient has its own degrees of freedom, and "
            f"statsmodels one number for all. It takes the fewest, {fewest:.3g}, so its p-values "
            "are larger than ours.",
            InferenceWarning,
        )


def _give_formula(model: Any, source: _Source) -> None:
    spec = source.data.spec
    # Other packages evaluate a formula's text, which a file's must not be unless it is allowed.
    if source.data.formula is None or spec.refusal:
        return
    with contextlib.suppress(Unavailable):  # Without it, predict() takes the design's columns.
        design = PatsyDesign(spec, source.record.kept_columns)
        model.data.model_spec = model.data.design_info = model.model_spec = design
        text = source.data.formula
        if spec.formula.has_dot or source.data.instruments:  # Patsy knows neither.
            terms = [name for name in design.term_names if name != "Intercept"]
            right = " + ".join([str(int(spec.formula.intercept)), *terms])
            text = f"{source.data.response_name} ~ {right}"
        model.formula = model.data.formula = text
        model.data.frame = source.frame()


def to_statsmodels(result: Any, for_plots: bool = False) -> Any:
    """Their plots need no formula, and regress the columns on each other by least squares."""
    _check(result, plain=for_plots)
    source = _Source(result)
    wrapped = _BUILDERS[source.record.model](source)
    _give_errors(getattr(wrapped, "_results", wrapped), source)
    if not for_plots:
        _give_formula(wrapped.model, source)
    return wrapped
