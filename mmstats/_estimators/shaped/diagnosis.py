"""What can be wrong with a shaped fit, in words."""

from __future__ import annotations

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.shaped.fit import CurvedFit
from mmstats._messages import listed
from mmstats._solvers.rivals import curve_collapse
from mmstats.errors import DegenerateFitWarning, SeparationWarning


def diagnose(curved: CurvedFit) -> ModelFit:
    """The fit with the notes for its summary, perhaps marked unconverged."""
    design, loss = curved.design, curved.problem.loss
    if curved.found.degenerate:
        return curved.warning(
            f"The fit is degenerate: {design.label} passes through so many rows that the scale "
            "of the residuals collapses. Add a tv term or raise its alpha, or use quantreg().",
            DegenerateFitWarning,
        )
    # Of the estimators' own checks, only those of quantile fits do not assume a linear predictor.
    fit = curved.estimator.diagnose(curved) if loss.cornered else curved.certified()
    size = design.X.shape[1] + curved.curve_df
    if not curved.curves.finite.all():
        fit = _separated(curved, fit)
    elif fit.nobs - size < 1:
        message = f"The fit is exact: {design.label} has a free value for every row."
        fit = fit.warning(message, DegenerateFitWarning)
    elif loss.degenerate_share:
        resid, scale = design.rows.y - curved.curves.eta, np.exp(-fit.aux[0])
        found = curve_collapse(resid, design.rows.weights, scale, 1 - size / fit.nobs)
        fit = fit.warning(found, DegenerateFitWarning)
    elif not (loss.smooth or loss.n_aux):
        resid = np.abs(design.rows.y - curved.curves.eta)
        if np.sum(resid <= 1e-9 * resid.mean()) < size:
            fit = fit.noting(
                "The optimum is not unique, as happens when a stretch of the curve holds a whole "
                "number of rows below the quantile. This is a central one of the optimal fits.",
            )
    if curved.found.modes_proven:
        return fit
    return fit.noting("The modes of the unimodal curves are the best found; not all were searched.")


def _separated(curved: CurvedFit, fit: ModelFit) -> ModelFit:
    design, finite = curved.design, curved.curves.finite
    X = design.X[:, design.columns.free]
    lost = ~np.any(X[finite] != X[finite][:1], axis=0)
    count = f"{np.sum(~finite):,} of {finite.size:,} rows"
    if finite.any() and not lost.any():
        return fit.warning(
            f"{design.label} is infinite at {count}, whose outcomes are all at one extreme. The "
            "curve shows a large finite value there and is centred over the other rows; slopes "
            "and predictions are unaffected. Add a tv term on the same variable to keep it finite.",
            SeparationWarning,
        )
    names = fit.sample.names(design.kept[design.columns.free[lost]])
    return fit.unconverged().warning(
        f"The outcome of {count} is determined by {listed(names) or design.label}, so no finite "
        "estimate exists. Remove the term, or add a tv term to the curve.",
        SeparationWarning,
    )
