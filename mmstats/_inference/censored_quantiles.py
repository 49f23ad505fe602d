"""Each row's influence on a censored quantile fit, and whether the censoring identifies it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, ndtr

from mmstats._inference.density import hall_sheather, split_axes
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import gram
from mmstats._linalg.order import quantile
from mmstats._solvers.censored.peng_huang import Path, PengHuang
from mmstats._solvers.censored.powell import Powell
from mmstats._typing import Array

# The kernel's standard deviation, as a share of the half-width of Hall and Sheather's window.
_SPREAD = 0.9
_LEAST_ROWS_A_COLUMN = 4


def _bandwidth(resid: Array, weights: Array, q: float, size: int, noise: float) -> float:
    """From the distance within which a share of the uncensored rows lies; ties do not count."""
    apart = (np.abs(resid) > noise) & (weights > 0)
    if not apart.any():
        return noise
    count = float(weights[apart].sum())
    share = max(2 * hall_sheather(q, max(count, 1.0)), _LEAST_ROWS_A_COLUMN * size / count)
    return _SPREAD * float(quantile(np.abs(resid[apart]), min(share, 0.7) + 1e-9, weights[apart]))


def _kernel(resid: Array, width: float) -> Array:
    return np.exp(-0.5 * np.minimum((resid / width) ** 2, 1400.0)) / (width * math.sqrt(math.tau))


def _inverse(design: Design, X: Array, densities: Array) -> Array:
    """Of the mean of f·xxᵀ, in the directions that have any density."""
    root = split_axes(design.root, gram(X, densities) / design.total_weight)[0]
    return root @ root.T


def _signs(resid: Array, q: float, noise: float) -> Array:
    """ψ. The rows that the fit has pulled onto its plane count as tail rows."""
    return q - np.where(np.abs(resid) <= noise, q < 0.5, resid < 0)


def powell_influence(problem: Powell, theta: Array) -> Array:
    """(n, p). Only the rows whose fitted quantile lies inside their limits have any.

    The kernel of a row near a limit is cut off there, and scaled up to make good the loss. Such a
    row holds the fit in place only if its true quantile is inside too, and counts by that chance.
    """
    q, eta, noise = problem.q, problem.X @ theta, problem.noise
    inside, resid = problem.room(theta) > noise, problem.y - eta
    seen = problem.weights * (inside & problem.between)
    width = _bandwidth(resid, seen, q, theta.size, noise)
    mass = ndtr((problem.right - eta) / width) - ndtr((problem.left - eta) / width)
    densities = seen * _kernel(resid, width) / np.where(inside, mass, 1.0)
    pulls = problem.X * (inside * _signs(resid, q, noise))[:, None]
    design, rough = problem.design, pulls @ _inverse(problem.design, problem.X, densities)
    covariance = gram(rough, design.rows.whole().squared_weights()) / design.total_weight**2
    errors = np.sqrt(np.einsum("ij,ij->i", problem.X @ covariance, problem.X).clip(0)) + noise
    return pulls @ _inverse(design, problem.X, densities * ndtr(problem.room(theta) / errors))


def free_axes(problem: Powell, theta: Array) -> Array:
    """The moves of theta that change no fitted quantile inside its limits."""
    inside = problem.room(theta) > problem.noise
    return split_axes(problem.design.root, gram(problem.X, 1.0 * inside))[1]


def is_within_chance(problem: Powell, theta: Array) -> bool:
    """Whether the rows that the fit puts inside their limits may be there by luck.

    If a share q of every kind of row is censored on the left, its quantile is the limit. Yet some
    corner of the data has fewer, and the fit finds it. So the rows inside must fall short of that
    share by more than the fit's free parameters account for, unless all the rows together do.
    """
    counts, q = problem.design.rows.whole().counts, problem.q
    sides = (q, problem.below), (1 - q, problem.above)

    def falls_short(weights: Array, df: int) -> bool:
        variance = q * (1 - q) * float(weights @ (weights if counts is None else weights / counts))
        gaps = [weights @ (share - censored) for share, censored in sides if censored.any()]
        return bool(min(gaps, default=np.inf) > np.sqrt(variance * chdtri(df, 0.05)))

    inside = problem.weights * (problem.room(theta) > problem.noise)
    return not (falls_short(inside, theta.size) or falls_short(problem.weights, 1))


def peng_huang_influences(problem: PengHuang, path: Path, levels: Sequence[float]) -> list[Array]:
    """(n, p) for each level: the solver's recursion, differentiated in each row's weight.

    A row moves the fit at one level, which moves censored rows across the plane, which moves the
    risk sets of all later levels.
    """
    X, design, events, noise = problem.X, problem.design, problem.events, problem.noise
    of_events, of_censored = X[events], X[~events]
    deficit, drift, last = np.zeros(X.shape), np.zeros(X.shape), 0.0

    def moves(level: float, theta: Array) -> tuple[Array, Array, Array, Array]:
        resid = problem.y - X @ theta
        later = deficit + (level - last) / (1 - last) * (drift - deficit)
        width = _bandwidth(resid, problem.weights * events, level, theta.size, noise)
        densities = problem.weights * _kernel(resid, width)
        pulls = X * np.where(events, _signs(resid, level, noise), level)[:, None] - later
        pulls -= problem.weights @ pulls / design.total_weight
        return pulls @ _inverse(design, of_events, densities[events]), later, resid, densities

    found = [np.zeros(X.shape) for _ in levels]
    for k, level in enumerate([*path.grid, 1.0]):
        for at, (q, theta) in enumerate(zip(levels, path.thetas[0], strict=True)):
            if last < q <= level and not np.isnan(theta[0]):
                found[at] = moves(q, theta)[0]
        if k == path.grid.size or np.isnan(path.on_grid[0, k, 0]):
            break
        influence, deficit, resid, densities = moves(level, path.on_grid[0, k])
        crossing = gram(of_censored, densities[~events]) / design.total_weight
        drift, last = X * (~events & (resid < -noise))[:, None] + influence @ crossing, level
    return found
