"""Likelihood-ratio tests between results: the nesting check, and the calibration."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._inference import likelihood_ratio as lr
from mmstats._inference.bootstrap import Plan
from mmstats._inference.distributions import chi2_tail, mixture_tail
from mmstats._inference.wald import HypothesisTest
from mmstats._linalg.matrix import dense
from mmstats._losses.coupled import centred
from mmstats._messages import listed, warn
from mmstats._results.resampling import failure_note
from mmstats._results.wald_tests import term_columns
from mmstats._typing import Array
from mmstats.errors import ConvergenceWarning

if TYPE_CHECKING:
    from mmstats._results.base import Results


def _refuse(reason: str) -> ValueError:
    return ValueError(f"The likelihood-ratio test is not valid: {reason}")


def _check_testable(result: Results) -> None:
    if result._lr_refusal:
        raise _refuse(result._lr_refusal)
    if not result.convergence.converged:
        raise _refuse("a fit did not converge to a finite optimum.")


def _embedding(full: Results, restricted: Results) -> Array:
    """E such that the restricted fit's conditioned design is the full one's times E."""
    ours, theirs = full._fit.objective.design, restricted._fit.objective.design
    names, wanted = full._about.kept_columns, restricted._about.kept_columns
    if not ours.rows.in_memory:
        if not set(wanted) <= set(names):
            raise _refuse(f"the fits are not nested: {listed(set(wanted) - set(names))} is extra.")
        chosen = np.eye(len(names))[:, [names.index(name) for name in wanted]]
        basis, other = full.model._conditioned[1], restricted.model._conditioned[1]
        return basis.from_columns @ chosen @ other.to_columns
    block, X = ours.rows.whole(), theirs.rows.whole().X
    if not full._fit.objective.loss.separable:
        # A survival loss sees no constant, so the columns need be nested only up to one.
        block, X = replace(block, X=centred(block)), centred(theirs.rows.whole())
    embedding = np.zeros((ours.n_columns, theirs.n_columns))
    for _ in range(2):
        cross, rest = np.zeros_like(embedding), np.zeros(theirs.n_columns)
        for at in range(0, len(block), 8192):
            part = block.take(slice(at, at + 8192))
            miss = dense(X[at : at + 8192]) - part.X @ embedding
            cross, rest = cross + (part.weigh(miss.T) @ part.X).T, rest + part.total(miss.T**2)
        embedding = embedding + ours.inverse @ cross / ours.total_weight
    outside = rest / ours.total_weight > 1e-12 * np.diagonal(theirs.gram)
    if outside.any():
        raise _refuse(
            f"the fits are not nested: the full model does not span "
            f"{listed(np.array(wanted, dtype=object)[outside][:1])}. Call it on the larger fit."
        )
    return embedding


def _nested_null(full: Results, restricted: Results) -> lr.Null:
    kinds = {type(getattr(result, "model", None)) for result in (full, restricted)}
    if len(kinds) > 1:
        raise _refuse("the two fits are of different models.")
    _check_testable(restricted)
    ours, theirs = full._fit.objective, restricted._fit.objective
    if not full.model._same_loss(ours.loss, theirs.loss) or (
        full._about.equations != restricted._about.equations
    ):
        raise _refuse("the two fits minimize different losses, such as different quantiles.")
    if ours.design.n_rows != theirs.design.n_rows or (
        ours.design.rows.in_memory and not full.model.data.index.equals(restricted.model.data.index)
    ):
        raise _refuse(
            f"the fits are not on the same rows ({ours.design.n_rows} and {theirs.design.n_rows}). "
            "Drop the rows with missing values before fitting either."
        )
    embedding = _embedding(full, restricted)
    coefs, aux = theirs.split(restricted._theta)
    shift = restricted.model._conditioned[2] - full.model._conditioned[2]
    anchor = np.concatenate([(coefs @ embedding.T + shift * ours.design.constant).ravel(), aux])
    same = float(ours.with_loss(theirs.loss).value(anchor))
    if not abs(same - restricted.objective) <= 1e-7 * abs(restricted.objective):
        raise _refuse("the fits are not on the same rows: response, weights or offsets differ.")
    span = embedding @ restricted._free_directions
    if span.shape[1] >= ours.design.n_columns:
        raise _refuse("the restricted fit has no fewer free coefficients than the full one.")
    return lr.null_of(ours.design, anchor, span)


def _test(
    full: Results, null: lr.Null, fresh: bool, label: str, plan: Plan | None
) -> HypothesisTest:
    fit = full._fit
    restricted, best = lr.solve_null(fit, null, fresh)
    if not restricted.convergence.converged:
        warn("The restricted fit did not converge, so the test is unreliable.", ConvergenceWarning)
    rise, contrasts = max(restricted.value - best.value, 0.0), null.contrasts(fit.objective)
    df, name = len(contrasts), "Likelihood-ratio test"
    statistic = full._classical_lr(best.value, best.value + rise)
    if statistic is not None:
        pvalue, distribution = chi2_tail(statistic, df), "chi-squared"
    else:
        weights = _mixture_weights(full, contrasts)
        statistic = 2 * full.nobs * rise / weights.mean()
        pvalue = mixture_tail(2 * full.nobs * rise, weights, full._df_inference)
        name, distribution = (
            f"{name}, rescaled for {full._errors_label} errors",
            "chi-squared mixture",
        )
    if plan is not None:
        rises = lr.bootstrap_rises(fit, null, plan)
        failure_note(int(np.isnan(rises).sum()), plan.reps)
        rises = rises[~np.isnan(rises)]
        pvalue = (1 + np.count_nonzero(rises >= rise * (1 - 1e-9))) / (1 + rises.size)
        distribution = f"{rises.size} bootstrap replicates"
    return HypothesisTest(float(statistic), float(pvalue), df, name, label, distribution)


def _mixture_weights(full: Results, contrasts: Array) -> Array:
    model, coordinates = full._lr_covariance, full._coordinates
    if model.hessian is None:
        raise _refuse("the full fit has no standard errors. Its summary says why.")
    if full._draws is not None:
        on_params = contrasts @ coordinates.inverse
        tested = full._covariance_of(on_params)
    else:
        tested = contrasts @ model.matrix @ contrasts.T
    return lr.mixture_weights(contrasts, model.hessian, tested, full.nobs)


def compare(full: Results, restricted: Any, plan: Plan | None) -> HypothesisTest:
    _check_testable(full)
    null = _nested_null(full, restricted)
    left_out = [c for c in full._about.kept_columns if c not in restricted._about.kept_columns]
    label = "the restricted model holds"
    if len(left_out) == len(null.tested):
        label = f"no effect of {listed(left_out, 8)}"
    return _test(full, null, False, label, plan)


def by_term(full: Results, plan: Plan | None) -> pd.DataFrame:
    _check_testable(full)
    fit, (design, basis, _) = full._fit, full.model._conditioned
    coefs, aux = fit.objective.split(fit.theta)
    rows = {}
    for term, columns in term_columns(full).items():
        if full._about.intercept in full._about.kept[columns]:
            continue
        span = np.delete(basis.from_columns, columns, axis=1)
        null = lr.null_of(design, fit.theta, span)
        # The nearest point of the null: least squares of the fitted values on what is left.
        anchor = np.concatenate([(coefs @ design.gram @ null.free @ null.free.T).ravel(), aux])
        rows[term] = tuple(_test(full, lr.Null(anchor, null.free, null.tested), True, term, plan))
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df"])
