"""The score test that a Cox fit's coefficients do not drift with time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.fit import Fit
from mmstats._inference.influence import Influence
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.cox import CoxLoss, Hazards
from mmstats._losses.risk_sets import RiskSets
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

TRANSFORMS = ("km", "rank", "identity", "log")


def _transformed(block: Block, times: Array, transform: str) -> Array:
    """The event times on the scale along which a coefficient may drift. Strata are pooled."""
    counts = np.ones(len(block)) if block.counts is None else block.counts
    if transform == "km":
        sets = RiskSets(block.y, block.extra["status"], block.extra.get("entry"))
        before = np.append(1.0, np.cumprod(1 - sets.failing(counts) / sets.at_risk(counts)))
        return 1 - before[np.searchsorted(sets.times, times)]
    if transform == "rank":
        values, codes = np.unique(block.y, return_inverse=True)
        ties = np.bincount(codes, counts)
        return (ties.cumsum() - ties / 2)[np.searchsorted(values, times)]
    if transform == "log" and times.min() <= 0:
        raise ValueError('transform="log" needs event times above zero. Use "km" or "rank".')
    return np.log(times) if transform == "log" else times


def _information(hazards: Hazards, X: Array, means: Array, factors: Array) -> Array:
    """The sum over the likelihood's terms of a factor times the variance of x in the risk set."""
    borne = hazards.risk * hazards.borne(hazards.jumps * factors)
    return (X.T * borne) @ X - (means * (hazards.mass * factors)) @ means.T


def _row_scores(hazards: Hazards, X: Array, means: Array, by_time: Array) -> Array:
    """Each row's score for the columns times a function of time."""
    sets, jumps = hazards.sets, hazards.jumps * by_time[hazards.slots]
    expected, scores = hazards.borne(jumps), np.empty(X.shape)
    for j, (column, mean) in enumerate(zip(X.T, means, strict=True)):
        scores[:, j] = hazards.relative * (hazards.borne(jumps * mean) - column * expected)
        scores[sets.events, j] += by_time[sets.event_slots] * hazards.schoenfeld(column, mean)
    return scores


def drift_tests(
    fit: Fit, transform: str, spans: Sequence[Array], options: CovarianceOptions
) -> list[tuple[float, float, int]]:
    """The statistic, p-value and degrees of freedom for a drift along each span of theta."""
    design, root = fit.objective.design, fit.objective.design.root
    block = design.rows.whole()
    eta = fit.objective.predictor(block, fit.theta)[0]
    hazards = cast(CoxLoss, fit.objective.loss).hazards(block, eta)
    X = dense(block.X) @ root
    X -= X.mean(axis=0)
    drift = _transformed(block, hazards.sets.times, transform)
    if not np.ptp(drift):
        raise ValueError("All the events are at one time, so no effect can be seen to change.")
    drift = (drift - drift.mean()) / drift.std()
    means = np.array([hazards.mean(column) for column in X.T])
    level, cross, own = (
        _information(hazards, X, means, drift[hazards.slots] ** k) for k in range(3)
    )
    # The part of the drift's score that estimating the coefficients has not taken up.
    taken = np.linalg.solve(level, cross)
    scores = _row_scores(hazards, X, means, drift)
    scores -= _row_scores(hazards, X, means, np.ones(drift.size)) @ taken
    total, variance = block.total(scores.T), own - cross @ taken
    if options.kind != "nonrobust":
        # Jackknifed clusters are for estimates; a score at the null needs no such correction.
        plain = replace(options, kind="cluster") if options.kind == "CR3" else options
        variance = Influence(design.rows, lambda _: scores, fit.nobs, len(level)).meat(plain)
    found = []
    for span in spans:
        axes = np.linalg.qr(np.linalg.solve(root, span))[0]
        sizes, turned = np.linalg.eigh(axes.T @ variance @ axes)
        # A level with all its events at one time, or too few clusters, leaves a drift no variance.
        testable = sizes[0] > 1e-9 * np.trace(level) / len(level)
        statistic = np.sum((total @ axes @ turned) ** 2 / sizes) if testable else np.nan
        found.append((float(statistic), chi2_tail(statistic, sizes.size), sizes.size))
    if np.isnan([each[0] for each in found]).any():
        message = "Some tests are NaN: their columns have too few event times or clusters to drift."
        warn(message, InferenceWarning)
    return found
