"""The smoothed bootstrap of a shaped fit.

Resampling rows, or residuals around the fit itself, does not reproduce the law of a
shape-constrained curve, because the fit is rough where the truth is not (Sen, Banerjee and
Woodroofe, 2010). So new responses are drawn around a smoothed copy of the fit, the *pilot*, and
each replicate's error is measured from that.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._inference.schemes import Scheme
from mmstats._linalg.order import robust_scale
from mmstats._losses.base import Sampler
from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._typing import Array

_MOST_BINS = 300
_MOST_NARROWINGS = 12


def smoothed_pilot(problem: Problem, fit: ShapedFit, finite: Array) -> Array:
    """Theta with each curve's values smoothed as far as the noise in them can explain."""
    space, loss, y = problem.space, problem.loss, problem.rows.y
    eta, weights = problem.predictor(fit.theta), problem.weights
    if loss.likelihood:
        second = loss.second(y, eta, fit.aux)
        precision = (
            weights
            * second
            / (loss.dispersion or np.mean(loss.slope(y, eta, fit.aux) ** 2 / second))
        )
    else:
        spread = robust_scale(y - eta, problem.rows.weights) or 1.0
        precision = weights / (1.2 * spread) ** 2
    pilot = fit.theta.copy()
    for (curve, slots), freedom in zip(
        space.parts(pilot), space.freedom(fit.optimum.zero), strict=True
    ):
        values = slots[: curve.n_nodes]
        if not finite.all():
            seen = values[curve.codes[finite]]
            np.clip(values, seen.min() - 1, seen.max() + 1, out=values)
        mass = np.bincount(curve.codes, weights, curve.n_nodes)
        certainty = np.bincount(curve.codes, precision, curve.n_nodes)
        rows_to_a_piece = space.n_rows / (1 if curve.shape.grid else curve.groups.size)
        width = 0.4 * rows_to_a_piece ** (-1 / (2 * curve.order + 5))
        for _ in range(_MOST_NARROWINGS):
            smooth = _smoothed(curve, values, mass, width)
            if certainty @ (smooth - values) ** 2 <= freedom:
                values[:] = smooth
                break
            width *= 0.7
    return pilot


def _smoothed(curve: Curve, values: Array, mass: Array, width: float) -> Array:
    if curve.shape.grid:
        from scipy.ndimage import gaussian_filter

        image = values.reshape(-1, curve.height)
        return gaussian_filter(image, width * np.array(image.shape), mode="nearest").ravel()
    pieces = [
        _local_polynomial(curve.x[nodes], values[nodes], mass[nodes], width, curve.order + 1)
        for nodes in curve.pieces
    ]
    return np.concatenate(pieces)


def _local_polynomial(x: Array, values: Array, mass: Array, width: float, degree: int) -> Array:
    """A kernel fit whose window holds the same share of the rows everywhere."""
    if x.size <= degree + 1:
        return values
    rank = (np.cumsum(mass) - mass / 2) / mass.sum()
    starts = np.unique(np.linspace(0, x.size - 1, _MOST_BINS).astype(np.intp))
    total = np.add.reduceat(mass, starts)
    place, height, share = (
        np.add.reduceat(mass * each, starts) / total for each in (x, values, rank)
    )
    kernel = total * np.exp(-0.5 * ((share - rank[starts, None]) / width) ** 2) + 1e-200
    offsets = place - x[starts, None]
    offsets /= np.sqrt((kernel * offsets**2).sum(1) / kernel.sum(1))[:, None]
    powers = np.clip(offsets, -1e3, 1e3)[..., None] ** np.arange(degree + 1)
    weighted = (powers * kernel[..., None]).transpose(0, 2, 1)
    coefs = (
        np.linalg.pinv(weighted @ powers, 1e-10, hermitian=True) @ (weighted @ height)[..., None]
    )
    return np.interp(x, x[starts], coefs[:, 0, 0])


def response_sampler(problem: Problem, pilot: Array, aux: Array, scheme: Scheme) -> Sampler:
    """A function that draws responses for which the pilot is the truth."""
    size = len(problem.rows)

    def uniforms(rng: np.random.Generator) -> Array:
        if scheme.groups is not None:
            return rng.random(scheme.n_groups)[scheme.groups]
        runs = (np.arange(size) + rng.integers(scheme.block_length)) // scheme.block_length
        return rng.random(runs[-1] + 1)[runs]

    return problem.loss.sampler(problem.rows.y, problem.predictor(pilot), aux, uniforms)


def with_response(problem: Problem, y: Array) -> Problem:
    extra = {name: each for name, each in problem.rows.extra.items() if name != "saturated"}
    return replace(problem, rows=replace(problem.rows, y=y, extra=extra))
