"""Interior point, ADMM and coordinate descent on all the terms of a check loss."""

from __future__ import annotations

from typing import cast

import numpy as np

from mmstats._linalg.matrix import gram
from mmstats._linalg.order import quantile, robust_scale
from mmstats._losses.check import Check
from mmstats._solvers.linear.interior import interior_point
from mmstats._solvers.linear.program import Program
from mmstats._solvers.objective import Objective
from mmstats._typing import Array


class StackedTerms:
    """The K·n terms of a check loss as vectors, and their rows as products with X."""

    def __init__(self, objective: Objective, centre: Array) -> None:
        block, loss = objective.design.rows.whole(), cast(Check, objective.loss)
        self._X, self._contrasts, self._split = block.X, loss.contrasts, objective.split
        self._shape = (loss.n_levels, len(block))
        self.levels = np.repeat(loss.levels, len(block))
        share = block.weigh(np.ones(len(block))) / (objective.design.total_weight * loss.n_levels)
        self.weights = np.tile(share, loss.n_levels)
        residuals = loss.residuals(block.y, *objective.predictor(block, centre))
        self.target = np.concatenate([resid for _, resid in residuals])
        # The design's one factorization serves the stack too: the contrasts are orthonormal.
        self.root = objective.whitener()

    def times(self, theta: Array) -> Array:
        coefs, aux = self._split(theta)
        return (self._X @ coefs + (self._contrasts @ aux)[:, None]).ravel()

    def transpose_times(self, duals: Array) -> Array:
        duals = duals.reshape(self._shape)
        return np.concatenate([duals.sum(axis=0) @ self._X, duals.sum(axis=1) @ self._contrasts])

    def gram(self, weights: Array) -> Array:
        weights = weights.reshape(self._shape)
        cross = self._contrasts.T @ (weights @ self._X)
        corner = gram(self._contrasts, weights.sum(axis=1))
        return np.block([[gram(self._X, weights.sum(axis=0)), cross.T], [cross, corner]])

    def value(self, resid: Array) -> float:
        return float(self.weights @ (resid * (self.levels - (resid < 0))))


def frisch_newton(terms: StackedTerms, maxiter: int | None) -> tuple[Array, list[float]]:
    """The interior-point method on every term. Its history is the duality gap."""
    upper = terms.weights * terms.levels
    program = Program(None, terms.target, upper - terms.weights, upper, np.zeros(len(terms.root)))
    found = interior_point(terms, program, tol=1e-8, maxiter=200 if maxiter is None else maxiter)
    return found.theta, list(found.gaps)


def admm(terms: StackedTerms, maxiter: int | None) -> tuple[Array, list[float]]:
    """Minimize Σ w ρ(r) subject to Zθ + r = y by ADMM (Pietrosanu et al.; Boyd et al., 2011).

    The θ step is least squares with the one factorization, whatever the step size ρ, which
    balances the primal and dual residuals as the iteration goes.
    """
    scale = robust_scale(terms.target) or 1.0
    rho = 1 / scale
    theta, fitted = np.zeros(len(terms.root)), np.zeros_like(terms.target)
    dual, resid = np.zeros_like(fitted), terms.target
    history = [terms.value(terms.target)]
    for iteration in range(2000 if maxiter is None else maxiter):
        anchor = terms.target - fitted + dual / rho
        old = resid
        resid = anchor - np.clip(anchor, (terms.levels - 1) / rho, terms.levels / rho)
        pull = terms.transpose_times(terms.weights * (terms.target - resid + dual / rho))
        theta = terms.root @ (pull @ terms.root)
        fitted = terms.times(theta)
        miss = terms.target - fitted - resid
        dual += rho * miss
        history.append(terms.value(terms.target - fitted))
        primal_size = np.sqrt(terms.weights @ miss**2) / scale
        drift = terms.transpose_times(terms.weights * (resid - old)) @ terms.root
        dual_size = rho * np.linalg.norm(drift)
        # ADMM's tail is slow, and the exact finish needs no more than this.
        if max(primal_size, dual_size) < 1e-3:
            break
        # A step size that never settles would keep the iterates from converging.
        adapting = iteration % 5 == 4 and iteration < 100
        if adapting and max(primal_size, dual_size) > 5 * min(primal_size, dual_size):
            rho *= 2.0 if primal_size > dual_size else 0.5
    return theta, history


def coordinate_descent(terms: StackedTerms, maxiter: int | None) -> tuple[Array, list[float]]:
    """Minimize Σ w ρ(r) along one orthonormalised column at a time (Wu and Lange, 2008).

    Each step is an exact weighted quantile. The sweeps stall at corners that need not be optimal;
    the exact finish pivots out of them.
    """
    theta, resid = np.zeros(len(terms.root)), terms.target.copy()
    history = [terms.value(resid)]
    for _ in range(200 if maxiter is None else maxiter):
        for axis in terms.root.T:
            column = terms.times(axis)
            moving = np.abs(column) > 1e-12
            rate, level = column[moving], terms.levels[moving]
            mass = terms.weights[moving] * np.abs(rate)
            share = mass @ np.where(rate > 0, level, 1 - level) / mass.sum()
            step = quantile(resid[moving] / rate, share, mass)
            theta += step * axis
            resid -= step * column
        history.append(terms.value(resid))
        if history[-2] - history[-1] <= 1e-7 * history[-1]:
            break
    return theta, history
