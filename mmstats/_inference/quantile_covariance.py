"""Covariances of quantile fits: one level, several at once, and composite."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mmstats._inference import density
from mmstats._inference.clusters import Curvature
from mmstats._inference.covariance import Covariance, CovarianceOptions, meat, repaired, undefined
from mmstats._inference.fit import Fit
from mmstats._linalg.matrix import block_diagonal, dense, gram, positive_inverse
from mmstats._linalg.rows import Block
from mmstats._losses.check import Check
from mmstats._messages import warn
from mmstats._solvers.objective import Predictor
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

QUANTILE_COVARIANCES = ("nid", "iid", "kernel", "cluster", "HAC")
_NEAR_SHARE = 2 / 3
# Given levels and a fit near each, the thetas of the same estimator at those levels.
Neighbours = Callable[[Array, Sequence[Fit]], Array]


def _check(fit: Fit) -> Check:
    assert isinstance(fit.objective.loss, Check)
    return fit.objective.loss


def _squared_gram(fit: Fit) -> Array:
    design = fit.objective.design
    if design.rows.sample(100_000).weights is None:
        return design.gram
    return design.rows.sum(lambda block: gram(block.X, block.squared_weights())) / fit.nobs


def _iid_hessian(fit: Fit) -> Array | None:
    sparsities = density.sparsities(fit)
    if sparsities is None:
        return None
    return density.weighted_hessian(
        fit.objective, lambda block: density.own_weights(block) / sparsities[:, None]
    )


def _hessians(fits: Sequence[Fit], kind: str, neighbours: Neighbours) -> list[Array | None]:
    if kind == "iid":
        return [_iid_hessian(fit) for fit in fits]
    if kind == "kernel":
        return [density.kernel_hessian(fit) for fit in fits]
    if _check(fits[0]).n_levels > 1:
        return [density.window_hessian(fits[0])]
    levels = np.array([_check(fit).levels[0] for fit in fits])
    h = np.array([density.half_window(q, fits[0].nobs) for q in levels])
    lower, upper = np.split(neighbours(np.concatenate([levels - h, levels + h]), [*fits, *fits]), 2)
    # "nid" stays as R defines it.
    return [
        density.difference_hessian(*each, steady=kind != "nid")
        for each in zip(fits, lower, upper, h, strict=True)
    ]


def quantile_covariance(
    fits: Sequence[Fit], options: CovarianceOptions, neighbours: Neighbours
) -> Covariance:
    """The joint covariance of the fits' thetas, one after another."""
    size, n = sum(fit.objective.size for fit in fits), fits[0].nobs
    if n <= fits[0].objective.size:
        return undefined(size, "there are no more rows than coefficients.")
    hessians, replaced = [], []
    for fit, hessian in zip(fits, _hessians(fits, options.kind, neighbours), strict=True):
        if hessian is None and options.kind != "kernel":
            replaced += [f"{q:g}" for q in _check(fit).levels]
            hessian = density.kernel_hessian(fit)
        if hessian is None:
            return undefined(size, "the residuals near the fit are all zero, or too few.")
        hessians.append(hessian)
    bread = block_diagonal([positive_inverse(hessian) for hessian in hessians])
    found = Covariance(bread @ _meat(fits, options) @ bread / n, block_diagonal(hessians))
    if replaced:
        message = (
            f"At q = {', '.join(replaced)} the neighbouring quantiles cross or coincide, as they "
            "do with a discrete response or few rows, so Powell's kernel estimate of the density "
            "was used. Check the errors against bootstrap()."
        )
        substitute = "kernel" if options.kind in ("nid", "iid") else None
        found = replace(found, notes=(warn(message, InferenceWarning),), substitute=substitute)
    return repaired(found, block_diagonal([fit.coordinates.matrix for fit in fits]))


def near_covariance(fit: Fit, found: Covariance) -> Covariance:
    """A ``"nid"`` covariance with its density drawn towards the fit's own neighbourhood.

    The rise in the loss under a null depends on the density within a few standard errors of the
    plane. The window q ± h is far wider, and in a tail it reaches the outliers.
    """
    densities = density.kernel_densities(fit, narrowing=2.0)
    if found.hessian is None or densities is None:
        return found
    near = density.weighted_hessian(fit.objective, densities)
    hessian = (1 - _NEAR_SHARE) * found.hessian + _NEAR_SHARE * near
    change = positive_inverse(hessian) @ found.hessian
    return Covariance(change @ found.matrix @ change.T, hessian)


def _derivatives(predictor: Predictor, theta: Array, block: Block) -> Array:
    """ψ at each level. The rows that an exact fit has pulled onto its plane count as tail rows."""
    loss = predictor.loss
    assert isinstance(loss, Check)
    resid, levels = density.residuals(predictor, theta, block), loss.levels[:, None]
    on_plane = (resid == 0) & (not loss.smooth)
    return np.where(on_plane, levels - (levels < 0.5), loss.level_derivative(resid, levels))


def _scores(parts: list[tuple[Predictor, Array]], block: Block) -> Array:
    X, columns = dense(block.X), []
    for predictor, theta in parts:
        assert isinstance(predictor.loss, Check)
        psi = _derivatives(predictor, theta, block)
        columns += [X * -psi.mean(axis=0)[:, None], psi.T @ predictor.loss.contrasts / -len(psi)]
    return np.hstack(columns)


def _curvature(fit: Fit) -> Curvature:
    """The rows near the plane are the ones that hold it in place."""
    densities = density.kernel_densities(fit, narrowing=2.0)
    return lambda block: np.ones(len(block)) if densities is None else densities(block).mean(axis=0)


def _meat(fits: Sequence[Fit], options: CovarianceOptions) -> Array:
    """The variance of √n times the gradient."""
    first, loss = fits[0], _check(fits[0])
    rows, n = first.objective.design.rows, first.nobs
    parts = [(fit.objective.predictor, fit.theta) for fit in fits]
    # A composite fit need not be any row's true quantile, so its signs' variance is estimated.
    if options.kind in ("cluster", "HAC") or (loss.n_levels > 1 and options.kind != "iid"):
        if options.kind not in ("cluster", "HAC"):
            options = replace(options, kind="HC0")
        curvatures = [_curvature(fit) for fit in fits] if options.kind == "cluster" else []
        return meat(rows, partial(_scores, parts), options, n, first.objective.size, curvatures) / n

    levels = np.concatenate([_check(fit).levels for fit in fits])
    signs = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    if loss.smooth:

        def products(block: Block) -> Array:
            psi = np.vstack([_derivatives(*part, block) for part in parts])
            return gram(psi.T, block.weights)

        signs = rows.sum(products, levels.size) / (n - first.objective.n_coefs)
    squared = _squared_gram(first)
    if loss.n_levels == 1:
        return np.kron(signs, squared)
    # Level k's regressors are (x, contrasts[k]), and the constant is one of the columns.
    constant = first.objective.design.constant
    mean, pool = squared @ constant, np.full(levels.size, 1 / levels.size)
    shares = loss.contrasts / levels.size
    cross = np.outer(shares.T @ signs @ pool, mean)
    corner = (constant @ mean) * shares.T @ signs @ shares
    return np.block([[(pool @ signs @ pool) * squared, cross.T], [cross, corner]])
