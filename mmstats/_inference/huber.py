"""Covariances of an M-estimate: the three of Huber (1981), and the sandwich."""

from __future__ import annotations

from typing import cast

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.sandwich import sandwich
from mmstats._linalg.matrix import gram, positive_inverse
from mmstats._linalg.rows import Block
from mmstats._losses.robust import MLoss
from mmstats._typing import Array

HUBER_COVARIANCES = ("H1", "H2", "H3")


def m_covariance(fit: Fit, options: CovarianceOptions) -> Covariance:
    """The covariance that the options name, with the scale taken as known."""
    design, predictor = fit.objective.design, fit.objective.predictor
    loss = cast(MLoss, fit.objective.loss)
    theta, n, size, by_row = fit.theta, fit.nobs, fit.objective.size, options.kind != "H1"

    def totals(block: Block) -> tuple[Array, Array]:
        z = (block.y - predictor(block, theta)[0]) / loss.scale
        curvature = loss.norm.curvature(z, n)
        moments = block.total(np.array([curvature, curvature**2, loss.norm.psi(z) ** 2]))
        return moments, gram(block.X, block.weigh(curvature)) if by_row else np.zeros(())

    (mean, square, psi_square), curved = (total / n for total in design.rows.sum(totals))
    if not by_row:
        curved = mean * design.gram
    if options.kind not in HUBER_COVARIANCES:
        return sandwich(fit, options, curved / loss.scale**2)
    if n <= size:
        return undefined(size, "there are no more rows than coefficients.")
    try:
        inverse = positive_inverse(curved)
    except np.linalg.LinAlgError:
        return undefined(size, "the loss is flat at the fit in some direction.")
    correction = 1 + size / n * (square / mean**2 - 1)
    if options.kind == "H3":
        matrix = inverse @ design.gram @ inverse / correction
    else:
        matrix = inverse * correction ** (1 if by_row else 2) / mean
    return Covariance(matrix * psi_square * loss.scale**2 / (n - size), curved / loss.scale**2)
