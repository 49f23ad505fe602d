"""Sandwich covariances for any loss: heteroskedastic, clustered and autocorrelated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._inference.clusters import MOST_LEVERAGE
from mmstats._inference.covariance import (
    CORRECTED,
    Covariance,
    CovarianceOptions,
    repaired,
    undefined,
)
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.influence import Influence
from mmstats._inference.small_sample import corrected_sandwich
from mmstats._linalg.matrix import dense, inverse_root, positive_inverse, squared_row_norms
from mmstats._linalg.rows import Block
from mmstats._messages import listed, warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning


def sandwich(
    fit: Fit, options: CovarianceOptions, hessian: Array | None = None, jackknife: bool = False
) -> Covariance:
    """H⁻¹ M H⁻¹ / n for the meat M that the options name; H⁻¹ / n for ``"nonrobust"``.

    ``jackknife`` corrects clusters by their leverage rather than by a common factor.
    """
    objective, n, size = fit.objective, fit.nobs, fit.objective.size
    if hessian is None:
        hessian = fit.hessian()
    if (spare := n - objective.n_coefs - fit.n_effects()) <= 0:
        return undefined(size, "there are no more rows than coefficients.")
    try:
        bread = positive_inverse(hessian)
    except np.linalg.LinAlgError:
        return undefined(size, "the loss is flat at the fit in some direction.")
    if options.kind == "nonrobust":
        corrected = fit.effects is not None and objective.loss.likelihood  # as in fixest
        return Covariance(bread / n * ((n - 1) / spare if corrected else 1.0), hessian)
    if options.kind in CORRECTED:
        return corrected_sandwich([fit], hessian, options)
    influence = Influence.of(fit, options)
    if options.kind in ("HC2", "HC3"):
        scores = _inflated_by_leverage(fit, bread, 0.5 if options.kind == "HC2" else 1.0)
        influence = replace(influence, scores=scores)
    if jackknife:
        influence = replace(influence, curvatures=[fit.working_weights()])
    found = Covariance(influence.covariance(hessian, options), hessian, _lone_rows_note(fit))
    return repaired(found, fit.coordinates.matrix, options.kind)


def _lone_rows_note(fit: Fit) -> tuple[str, ...]:
    """Name the coefficients that rest on a row which the fit must pass through."""
    design, loss = fit.objective.design, fit.objective.loss
    if not (design.rows.in_memory and loss.separable and loss.n_outputs == 1 and design.is_uneven):
        return ()

    def lone(block: Block) -> Array:
        rows = np.flatnonzero(block.weigh(design.leverage(block)) > (1 - 1e-7) * fit.nobs)
        return dense(block.X[rows]) @ design.root

    directions = np.vstack(design.rows.map(lone, design.n_columns))
    if not directions.size:
        return ()
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    loadings = fit.coordinates.matrix[:, : design.n_columns] @ design.root
    on_lone, whole = ((loadings @ directions.T) ** 2).sum(axis=1), (loadings**2).sum(axis=1)
    labels = np.array(fit.coordinates.names, dtype=object)
    names, wholly = labels[on_lone > 0.25 * whole], labels[on_lone > (1 - 1e-9) * whole]
    note = (
        f"The errors of {listed(names)} are too small: they rest on a single row, as the dummy of "
        "a level seen once does, and a sandwich cannot see the noise of a row that it fits exactly."
    )
    if wholly.size:
        note += f" Those of {listed(wholly)} are rounding noise, and their tests mean nothing."
        warn(note, InferenceWarning)
    return (note,) if names.size else ()


def _inflated_by_leverage(fit: Fit, bread: Array, power: float) -> Scores:
    """Scores over (1 − h)^power, for h a row's IRLS weight times its pull on its own fit.

    That is the usual hat value where the IRLS weights are the second derivatives. For a robust
    loss, whose Hessian is smaller, it is larger, as the bias of the scores is.
    """
    scores, working, width = fit.scores(), fit.working_weights(), fit.objective.n_coefs
    plain = inverse_root(fit.objective.hessian(fit.theta, working=True))
    roots, n = (plain, np.linalg.cholesky(bread[:width, :width])), fit.nobs
    of_effects = None
    if fit.effects is not None:
        whole = fit.objective.design.rows.whole()
        of_effects = fit.effects.normal(whole.weigh(working(whole))).leverage()
        of_effects /= 1.0 if whole.counts is None else whole.counts

    def inflated(block: Block) -> Array:
        weights = block.weigh(working(block)) / (n if block.counts is None else n * block.counts)
        usual, own = (weights * squared_row_norms(block.X, root) for root in roots)
        if of_effects is not None:
            more = of_effects[block.start : block.start + len(block)]
            usual, own = usual + more, own + more
        room = 1 - np.minimum(own, np.maximum(usual, MOST_LEVERAGE))
        # A row that has a coefficient to itself has no residual, and adds nothing.
        return scores(block) * np.where(room > 1e-9, room, np.inf)[:, None] ** -power

    return inflated
