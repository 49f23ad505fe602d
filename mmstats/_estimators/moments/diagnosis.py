"""What can be wrong with quantiles by moments."""

from __future__ import annotations

from mmstats._estimators.base import ModelFit
from mmstats._estimators.moments.fit import MomentFit
from mmstats._messages import warn
from mmstats.errors import DataError, InferenceWarning

_LONG_PANEL = 50
_FEW_BEYOND = 10


def shared_notes(fit: MomentFit) -> tuple[str, ...]:
    """Of the scale model, which all quantiles share."""
    steps = fit.steps
    if steps.is_flat:
        raise DataError(
            "The scale model fits the size of every residual exactly, as it must with two rows a "
            "unit, so the quantiles cannot be told apart. Units need three rows or more; with "
            "fewer, use ols()."
        )
    count = float(steps.counts @ ((steps.scales < 0) | ((steps.scales == 0) & (steps.resid != 0))))
    if not count:
        return ()
    note = (
        f"{count:,.0f} of {fit.nobs:,.0f} fitted scales {'is' if count == 1 else 'are'} not "
        "positive, so the fitted quantiles of those rows cross."
    )
    # Noise in the coefficients and the effects puts a few there, the more so on few rows.
    if count <= fit.df / 4 + min(50 * fit.theta.size**2 / fit.nobs, fit.nobs / 10):
        return (f"{note} So few can come of noise alone.",)
    advice = "The spread is not linear in these terms: transform y, add terms, or use quantreg()."
    return (warn(f"{note} {advice}", InferenceWarning),)


def diagnosed(fit: MomentFit) -> ModelFit:
    q, fit = fit.estimator.q, fit.certified()
    if (beyond := fit.nobs * min(q, 1 - q)) < _FEW_BEYOND:
        fit = fit.warning(
            f"At q = {q:g} the fit has only about {beyond:.2g} rows beyond the quantile, too few "
            "for its errors and intervals to be reliable.",
            InferenceWarning,
        )
    if fit.effects is None or q == 0.5:
        return fit
    if (periods := fit.nobs / fit.effects.lead.n_levels) >= _LONG_PANEL:
        return fit
    return fit.noting(
        f"With only {periods:.3g} rows a level, estimating the effects biases slopes away from the "
        "median toward the mean's. split_panel_jackknife() removes most of that from about ten "
        "periods."
    )
