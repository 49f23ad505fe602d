"""What can be wrong with a shaped fit, in words."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._inference.fit import Fit
from mmstats._losses.check import Check
from mmstats._messages import listed, warn
from mmstats._models.base import Model
from mmstats._models.shaped.setup import Setup
from mmstats._models.shaped.solved import Solved
from mmstats._solvers.rivals import curve_collapse
from mmstats.errors import CollinearityWarning, DegenerateFitWarning, SeparationWarning


def _labels(setup: Setup) -> str:
    return " + ".join(term.label for term in setup.terms)


def dropped(setup: Setup) -> tuple[str, ...]:
    if not setup.dropped.size:
        return ()
    names = [setup.model.data.columns[position] for position in setup.dropped]
    message = f"Dropped because {_labels(setup)} cannot be told from them: {listed(names, 10)}."
    return (warn(message, CollinearityWarning),)


def diagnose(solved: Solved) -> tuple[Fit, tuple[str, ...]]:
    """The linear part of the fit, perhaps marked unconverged, and the notes for its summary."""
    fit: Fit = solved.as_fit()
    setup, loss = solved.setup, solved.problem.loss
    if solved.fit.degenerate:
        message = (
            f"The fit is degenerate: {_labels(setup)} passes through so many rows that the scale "
            "of the residuals collapses. Add a tv term or raise its alpha, or use quantreg()."
        )
        return fit, (warn(message, DegenerateFitWarning),)
    # Of the models' own checks, only those of quantile fits do not assume a linear predictor.
    fit, notes = (type(setup.model) if isinstance(loss, Check) else Model)._diagnose(
        setup.model, fit
    )
    if not solved.estimate.finite.all():
        fit, note = _separation(solved, fit)
        notes += (warn(note, SeparationWarning),)
    elif fit.nobs - setup.X.shape[1] - solved.df < 1:
        message = f"The fit is exact: {_labels(setup)} has a free value for every row."
        notes += (warn(message, DegenerateFitWarning),)
    elif loss.n_aux and not loss.convex:
        rows, scale = setup.rows, np.exp(-solved.fit.aux[0])
        spare = 1 - (setup.X.shape[1] + solved.df) / fit.nobs
        if found := curve_collapse(rows.y - solved.estimate.eta, rows.weights, scale, spare):
            notes += (warn(found, DegenerateFitWarning),)
    elif not loss.smooth:
        resid = np.abs(solved.setup.rows.y - solved.estimate.eta)
        if not loss.n_aux and np.sum(resid <= 1e-9 * resid.mean()) < solved.df + setup.X.shape[1]:
            notes += (
                "The optimum is not unique, as happens when a stretch of the curve holds a whole "
                "number of rows below the quantile. This is a central one of the optimal fits.",
            )
    if not solved.fit.modes_proven:
        notes += ("The modes of the unimodal curves are the best found; not all were searched.",)
    return fit, notes


def _separation(solved: Solved, fit: Fit) -> tuple[Fit, str]:
    setup, finite = solved.setup, solved.estimate.finite
    X = setup.X[:, setup.columns.free]
    lost = (
        ~np.any(X[finite] != X[finite][:1], axis=0) if finite.any() else np.ones(X.shape[1], bool)
    )
    count = f"{np.sum(~finite):,} of {finite.size:,} rows"
    if finite.any() and not lost.any():
        return fit, (
            f"{_labels(setup)} is infinite at {count}, whose outcomes are all at one extreme. The "
            "curve shows a large finite value there and is centred over the other rows; slopes "
            "and predictions are unaffected. Add a tv term on the same variable to keep it finite."
        )
    names = [setup.model.data.columns[at] for at in setup.kept[setup.columns.free[lost]]]
    record = replace(fit.solution.convergence, converged=False)
    return replace(fit, solution=replace(fit.solution, convergence=record)), (
        f"The outcome of {count} is determined by {listed(names) or _labels(setup)}, so no finite "
        "estimate exists. Remove the term, or add a tv term to the curve."
    )
