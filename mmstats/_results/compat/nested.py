"""The F and the Lagrange-multiplier test between two least-squares fits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mmstats._inference.covariance import CLUSTERED
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.fit import Scores
from mmstats._inference.influence import Influence
from mmstats._inference.wald import HypothesisTest, wald_statistic
from mmstats._linalg.rows import Block
from mmstats._messages import warn
from mmstats._results import lr_tests
from mmstats._results.fitted import Fitted
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_NULL = "the restricted model holds"


def _null(full: Any, restricted: Any, name: str) -> Any:
    """The restricted fit within the full one, if it is nested as a likelihood ratio needs."""
    if not isinstance(restricted, Fitted):
        raise TypeError(f"restricted must be an mmstats result, not {type(restricted).__name__}.")
    try:
        lr_tests._check_testable(full, larger=True)
        return lr_tests._nested_null(full, restricted)
    except ValueError as error:
        raise type(error)(str(error).replace("likelihood-ratio test", name)) from None


def compare_f_test(full: Any, restricted: Any) -> HypothesisTest:
    df = len(_null(full, restricted, "F test").contrasts(full._fit.objective))
    if full.cov_type != "nonrobust":
        warn(
            f"This F test is the classical one, and ignores the fit's {full.cov_type} errors. "
            "f_test() and compare_lr_test() use them.",
            InferenceWarning,
        )
    statistic = max(restricted.ssr - full.ssr, 0.0) / df / full.scale
    pvalue = chi2_tail(statistic * df, df, full.df_resid)
    return HypothesisTest(statistic, pvalue, df, "F test", _NULL, f"F({df}, {full.df_resid:g})")


def _less_their_mean(scores: Scores, mean: Array, block: Block) -> Array:
    """Unweighted scores whose weighted values have had ``mean`` taken off."""
    weights = block.weigh(np.ones(len(block))) / (1.0 if block.counts is None else block.counts)
    return scores(block) - mean / weights[:, None]


def compare_lm_test(full: Any, restricted: Any, demean: bool, use_lr: bool) -> HypothesisTest:
    null, fit = _null(full, restricted, "Lagrange-multiplier test"), full._fit
    if full._record.draws is not None:
        raise ValueError("The Lagrange-multiplier test takes the fit before bootstrap().")
    contrasts, options = null.contrasts(fit.objective), full._record.errors
    df, name = len(contrasts), "Lagrange-multiplier test"
    # Each absorbed effect that the clusters do not contain has fitted a row.
    rows = full.nobs - fit.n_effects(() if options.places else options.groups)
    if options.kind == "nonrobust":
        statistic = rows * max(1 - full.ssr / restricted.ssr, 0.0)
    else:
        # The loss is quadratic, so the score test is Wald's with the restricted fit's residuals.
        move, hessian = fit.theta - null.anchor, fit.objective.design.gram
        at = fit if use_lr else fit.at(null.anchor)
        influence = Influence.of(at, options)
        if demean and not use_lr:
            centred = partial(_less_their_mean, influence.scores, -hessian @ move)
            influence = replace(influence, scores=centred)
        kind = "cluster" if options.kind in CLUSTERED else options.kind
        kind = "HC0" if kind in ("HC1", "HC2", "HC3") else kind
        bare = replace(options, kind=kind, use_correction=False, as_clusters=False)
        covariance = influence.covariance(hessian, bare) * full.nobs / rows
        statistic, df = wald_statistic(contrasts @ move, contrasts @ covariance @ contrasts.T, df)
        name = f"{name}, for {full._errors_label} errors"
    return HypothesisTest(statistic, chi2_tail(statistic, df), df, name, _NULL, "chi-squared")
