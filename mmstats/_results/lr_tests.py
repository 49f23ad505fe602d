"""Likelihood-ratio tests between results: the nesting check, and the calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmstats._estimators.base import ModelFit
from mmstats._inference import likelihood_ratio as lr
from mmstats._inference.bootstrap import Plan
from mmstats._inference.distributions import chi2_tail, mixture_tail
from mmstats._inference.equalities import free_directions, substitution
from mmstats._inference.tied_null import TiedNull, change_of_base
from mmstats._inference.wald import HypothesisTest
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._losses.coupled import centred
from mmstats._messages import listed, warn
from mmstats._results.fitted import Fitted
from mmstats._results.resampling import failure_note
from mmstats._results.wald_tests import as_f, term_columns
from mmstats._typing import Array
from mmstats.errors import ConvergenceWarning

_FEW_CLUSTERS = 50


@dataclass(frozen=True, repr=False)
class _FewClustersTest(HypothesisTest):
    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}\nWith {_FEW_CLUSTERS} clusters or fewer this test tends to "
            'reject too often. Use cov_type="CR3" or wild_cluster_test().'
        )


def _refuse(reason: str) -> ValueError:
    return ValueError(f"The likelihood-ratio test is not valid: {reason}")


def _check_testable(result: Fitted, larger: bool = False) -> None:
    if result._lr_refusal:
        raise _refuse(result._lr_refusal)
    if larger and result._record.constraints is not None:
        raise _refuse("the larger fit is constrained. Call it on the free one.")
    if not result.convergence.converged:
        raise _refuse("a fit did not converge to a finite optimum.")


def _embedding(full: Fitted, restricted: Fitted) -> Array:
    """E such that the restricted fit's conditioned design is the full one's times E."""
    ours, theirs = (each._fit.sample.conditioned.design for each in (full, restricted))
    names, wanted = full._record.kept_columns, restricted._record.kept_columns
    if not ours.rows.in_memory:
        if not set(wanted) <= set(names):
            raise _refuse(f"the fits are not nested: {listed(set(wanted) - set(names))} is extra.")
        chosen = np.eye(len(names))[:, [names.index(name) for name in wanted]]
        basis, other = full._fit.sample.conditioned[1], restricted._fit.sample.conditioned[1]
        return basis.from_columns @ chosen @ other.to_columns
    block, X = ours.rows.whole(), theirs.rows.whole().X
    if not full._fit.objective.loss.separable:
        # A survival loss sees no constant, so the columns need be nested only up to one.
        block, X = replace(block, X=centred(block)), centred(replace(block, X=X))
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


def _differing(full: Fitted, restricted: Fitted) -> list[str]:
    """The per-row arguments, such as weights, that one fit lacks or has other values of."""
    ours, theirs = full._record.data.rows, restricted._record.data.rows
    found = set(ours) ^ set(theirs)
    for name in set(ours) & set(theirs) if full._rows.in_memory else ():
        a, b = ours[name], theirs[name]
        if name in ("strata", "groups"):  # Their labels do not matter.
            a, b = pd.factorize(a)[0], pd.factorize(b)[0]
        found |= set() if np.array_equal(a, b) else {name}
    return sorted(found)


def _absorbed(result: Fitted) -> set[tuple[str, bytes]]:
    return {(term.label, term.codes.tobytes()) for term in result._record.data.absorbed}


def _free_directions(fit: ModelFit) -> Array:
    """Columns that span the directions in which the design's coefficients were free.

    They span those of all theta where constraints tie several equations or intercepts.
    """
    if fit.plane is None:
        return np.eye(fit.objective.design.n_columns)
    null = substitution(fit.objective, fit.plane, fit.theta)
    return free_directions(fit.objective, fit.plane) if null is None else null.free


def _nested_null(full: Fitted, restricted: Fitted) -> lr.Null | TiedNull:
    if not isinstance(restricted, Fitted) or restricted._record.model != full._record.model:
        raise _refuse("the two fits are of different models.")
    _check_testable(restricted)
    ours, theirs = full._fit.objective, restricted._fit.objective
    equations = full._record.equations, restricted._record.equations
    classes, outputs, loss = full._outcomes, np.eye(ours.loss.n_outputs), theirs.loss
    if 0 < len(equations[0]) < len(classes) and set(classes) == set(restricted._outcomes):
        outputs, loss = change_of_base(classes, *equations), ours.loss
    elif not ours.loss.is_like(loss) or equations[0] != equations[1]:
        what = "quantiles, norms, classes or rules for ties"
        raise _refuse(f"the two fits minimize different losses, such as different {what}.")
    if ours.design.n_rows != theirs.design.n_rows or (
        ours.design.rows.in_memory
        and not full._record.data.index.equals(restricted._record.data.index)
    ):
        raise _refuse(
            f"the fits are not on the same rows ({ours.design.n_rows} and {theirs.design.n_rows}). "
            "Drop the rows with missing values before fitting either."
        )
    if _absorbed(full) != _absorbed(restricted):
        raise _refuse("the fits must absorb the same effects. To test a factor, write it as C(f).")
    differing = _differing(full, restricted)
    unlike = _refuse(
        "the fits must be on the same rows and strata, with the same response, weights or offsets, "
        f"but they differ in {listed(differing) or 'the response'}."
    )
    if {"strata", "groups"} & set(differing) or not np.isclose(
        full.nobs, restricted.nobs, rtol=1e-12
    ):
        raise unlike
    embedding = _embedding(full, restricted)
    to_full = block_diagonal([np.kron(outputs, embedding), np.eye(loss.n_aux)])
    anchor = to_full @ restricted._record.theta
    shift = restricted._fit.sample.conditioned[2] - full._fit.sample.conditioned[2]
    anchor[: ours.n_coefs] += np.tile(shift * ours.design.constant, len(outputs))
    if full._record.data.absorbed:
        same = not differing and np.array_equal(full._record.data.y, restricted._record.data.y)
    else:
        value = float(ours.with_loss(loss).value(anchor))
        same = abs(value - restricted.objective) <= 1e-7 * abs(restricted.objective)
    if not same:
        raise unlike
    free = _free_directions(restricted._fit)
    tied = len(free) > theirs.design.n_columns
    span = (to_full if tied else embedding) @ free
    if span.shape[1] >= len(span):
        raise _refuse("the restricted fit has no fewer free coefficients than the full one.")
    return TiedNull.of(ours, anchor, span) if tied else lr.null_of(ours.design, anchor, span)


def _test(
    full: Fitted, null: lr.Null | TiedNull, fresh: bool, label: str, plan: Plan | None
) -> HypothesisTest:
    fit = full._fit
    if isinstance(null, TiedNull):
        restricted, best = null.solve(fit.objective), fit.solution
        resample = partial(null.bootstrap_rises, fit)
    else:
        restricted, best = lr.solve_null(fit, null, fresh)
        resample = partial(fit.bootstrap_rises, null)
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
        shrinkage, denominator = _as_f(full, contrasts)
        pvalue = mixture_tail(2 * full.nobs * rise * shrinkage, weights, denominator)
        name, distribution = (
            f"{name}, rescaled for {full._errors_label} errors",
            "chi-squared mixture",
        )
    if plan is not None:
        rises = resample(plan)
        failure_note(int(np.isnan(rises).sum()), plan.reps)
        rises = rises[~np.isnan(rises)]
        pvalue = (1 + np.count_nonzero(rises >= rise * (1 - 1e-9))) / (1 + rises.size)
        distribution = f"{rises.size} bootstrap replicates"
    counts = full._record.errors.n_groups if full.cov_type == "cluster" else ()
    few = plan is None and not full.use_t and len(counts) == 1 and counts[0] <= _FEW_CLUSTERS
    kind = _FewClustersTest if few else HypothesisTest
    return kind(float(statistic), float(pvalue), df, name, label, distribution)


def _as_f(full: Fitted, contrasts: Array) -> tuple[float, float | None]:
    """The factor and the denominator's degrees of freedom that the Wald test would take."""
    if full._freedom is None or not full.use_t:
        return 1.0, full._df_inference
    on_params = contrasts @ full._fit.coordinates.linear_at(full._fit.theta).inverse
    return as_f(full, on_params, len(contrasts), len(contrasts))


def _mixture_weights(full: Fitted, contrasts: Array) -> Array:
    model, fit = full._lr_covariance, full._fit
    if model.hessian is None:
        raise _refuse("the full fit has no standard errors. Its summary says why.")
    if full._record.draws is not None:
        on_params = contrasts @ fit.coordinates.linear_at(fit.theta).inverse
        tested = full._covariance_of(on_params)
    else:
        tested = contrasts @ model.matrix @ contrasts.T
    return lr.mixture_weights(contrasts, model.hessian, tested, full.nobs)


def compare(full: Fitted, restricted: Any, plan: Plan | None) -> HypothesisTest:
    _check_testable(full, larger=True)
    null = _nested_null(full, restricted)
    left_out = [c for c in full._record.kept_columns if c not in restricted._record.kept_columns]
    label = "the restricted model holds"
    if isinstance(null, lr.Null) and len(left_out) == len(null.tested):
        label = f"no effect of {listed(left_out, 8)}"
    return _test(full, null, False, label, plan)


def by_term(full: Fitted, plan: Plan | None) -> pd.DataFrame:
    _check_testable(full, larger=True)
    fit, (design, basis, _) = full._fit, full._fit.sample.conditioned
    coefs, aux = fit.objective.split(fit.theta)
    rows = {}
    for term, columns in term_columns(full).items():
        if full._record.data.intercept in full._record.kept[columns]:
            continue
        span = np.delete(basis.from_columns, columns, axis=1)
        null = lr.null_of(design, fit.theta, span)
        # The nearest point of the null: least squares of the fitted values on what is left.
        anchor = np.concatenate([(coefs @ design.gram @ null.free @ null.free.T).ravel(), aux])
        rows[term] = tuple(_test(full, lr.Null(anchor, null.free, null.tested), True, term, plan))
    return pd.DataFrame(list(rows.values()), list(rows), ["statistic", "pvalue", "df"])
