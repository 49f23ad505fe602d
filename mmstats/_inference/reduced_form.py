"""The strength of instruments, and Anderson and Rubin's test, from the reduced form alone."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from mmstats._inference.distributions import check_alpha, chi2_tail
from mmstats._inference.wald import HypothesisTest
from mmstats._typing import Array

Intervals = list[tuple[float, float]]
# Montiel Olea and Pflueger's null: the bias of 2SLS is over this share of its worst case.
TOLERATED_BIAS = 0.1
_SINGULAR = 1e-11
TOO_FEW = (
    "the covariance of the instruments' coefficients is singular, as with no more clusters than "
    "instruments or with an instrument that marks a single row"
)


class Test(NamedTuple):
    statistic: float
    df: float
    pvalue: float


class Undefined(ValueError):
    """A statistic that these data do not define. The message is the reason."""


def whitener(covariance: Array) -> Array:
    """W with Wᵀ covariance W = I, for the coefficients of columns that are of like size."""
    values, axes = np.linalg.eigh(covariance)
    if not values[0] > _SINGULAR * values[-1]:
        raise Undefined(TOO_FEW)
    return axes / np.sqrt(values)


def wald(effect: Array, covariance: Array) -> float:
    if 0 <= np.trace(covariance) < 1e-22 * (effect @ effect):  # an exact fit
        return np.inf
    return float(np.sum((effect @ whitener(covariance)) ** 2))


def f_test(chi2: float, count: int, df: float | None, shrink: float = 1.0) -> Test:
    """A Wald statistic as an F; ``df`` is that of its denominator, or None for infinity."""
    if df == 0:
        raise Undefined("the rows or clusters are too few for so many instruments")
    return Test(chi2 * shrink / count, float(count), chi2_tail(chi2 * shrink, count, df))


def show_intervals(intervals: Intervals) -> str:
    text = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in intervals)
    return text.replace("[-inf", "(-inf").replace(" inf]", " inf)") or "empty"


@dataclass(frozen=True)
class ReducedForm:
    """The coefficients of the excluded instruments in the fits of y and of each regressor.

    Attributes
    ----------
    coefs : array, (1 + p, m)
        The instruments are orthonormal, after the controls have been taken out of them. The first
        row is for y less the endogenous regressors times ``centre``.
    covariance : array
        That of ``coefs.ravel()``.
    df, shrink : float
        The denominator's degrees of freedom of an F, or None for infinity; and a factor on it.
    """

    coefs: Array
    covariance: Array
    centre: Array
    df: float | None = None
    shrink: float = 1.0

    @property
    def _blocks(self) -> Array:
        return self.covariance.reshape(*self.coefs.shape, *self.coefs.shape)

    def _combined(self, weights: Array) -> tuple[Array, Array]:
        """The coefficients of a combination of the outcomes, and their covariance."""
        return weights @ self.coefs, np.einsum("a,aibj,b->ij", weights, self._blocks, weights)

    def _test(self, weights: Array) -> Test:
        chi2 = wald(*self._combined(weights)) if self.df != 0 else 0.0
        return f_test(chi2, self.coefs.shape[1], self.df, self.shrink)

    def first_stage_f(self, which: int) -> Test:
        """The Wald F of the instruments in a regressor's first stage."""
        return self._test(np.eye(len(self.coefs))[1 + which])

    def effective_f(self, which: int) -> Test:
        """Montiel Olea and Pflueger's (2013) F, and their simplified test of weak instruments."""
        coefs, covariance = self._combined(np.eye(len(self.coefs))[1 + which])
        values, ratio = np.linalg.eigvalsh(covariance).clip(0), 1 / TOLERATED_BIAS
        if self.df == 0:
            raise Undefined("the rows or clusters are too few for so many instruments")
        if values.sum() <= 1e-22 * (coefs @ coefs):
            return Test(np.inf, float(coefs.size), 0.0)
        statistic, shares = float(coefs @ coefs / values.sum()), values / values.sum()
        df = float((1 + 2 * ratio) / (shares @ shares + 2 * ratio * shares[-1]))
        below = special.chndtr(min(statistic, 1e4) * df, df, ratio * df)
        return Test(statistic, df, float(np.clip(1 - below, 0, 1)))

    def conditional_f(self, which: int) -> Test:
        """Sanderson and Windmeijer's (2016) F: the strength that the other regressors leave."""
        own, others = self.coefs[1 + which], np.delete(self.coefs[1:], which, axis=0)
        slopes = np.linalg.lstsq(others.T, own)[0]
        left, covariance = self._combined(np.append(0.0, np.insert(-slopes, which, 1.0)))
        chi2 = wald(left, covariance) if self.df != 0 else 0.0
        if 0 < chi2 < np.inf:
            root = whitener(covariance)
            left, others = left @ root, others @ root
            chi2 = float(np.sum((left - np.linalg.lstsq(others.T, left)[0] @ others) ** 2))
        return f_test(chi2, own.size - len(others), self.df, self.shrink)

    def anderson_rubin(self, values: Array, null: str) -> HypothesisTest:
        """The test that the instruments do not explain y less the regressors times ``values``."""
        statistic, count, pvalue = self._test(np.append(1.0, self.centre - values))
        law = f"F({count:g}, {self.df:.6g})" if self.df else f"chi2({count:g}) / {count:g}"
        return HypothesisTest(statistic, pvalue, int(count), "Anderson-Rubin test", null, law)

    def confidence_set(self, alpha: float) -> Intervals:
        """The values that `anderson_rubin` does not reject, for one endogenous regressor.

        With g(b) the coefficients and V(b) their covariance, the statistic meets its critical
        value c where c V(b) − g(b) g(b)ᵀ is singular. That matrix is quadratic in b, so all
        the ends are eigenvalues, and no grid can miss a piece.
        """
        from scipy.linalg import eigvals

        check_alpha(alpha)
        count, (of_y, of_d), blocks = self.coefs.shape[1], self.coefs, self._blocks
        self._test(np.array([1.0, 0.0]))  # It says why, if there is no test.
        if self.df is None:
            critical = special.chdtri(count, alpha)
        else:
            critical = count * special.fdtri(count, self.df, 1 - alpha) / self.shrink
        size_y, size_d = (np.trace(blocks[at, :, at]) + g @ g for at, g in enumerate(self.coefs))
        unit = np.sqrt(size_y / size_d)
        cross = critical * blocks[0, :, 1] - np.outer(of_y, of_d)
        constant = (critical * blocks[0, :, 0] - np.outer(of_y, of_y)) / size_y
        square = (critical * blocks[1, :, 1] - np.outer(of_d, of_d)) / size_d
        one, zero = np.eye(count), np.zeros((count, count))
        with np.errstate(all="ignore"):
            roots = eigvals(
                np.block([[zero, one], [-constant, (cross + cross.T) * unit / size_y]]),
                np.block([[one, zero], [zero, square]]),
            )
        ends = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)
        outer = 1 + 2 * np.abs(ends).max(initial=0)
        probes = [-outer, *(ends[1:] + ends[:-1]) / 2, outer][: ends.size + 1]
        limits = [-np.inf, *(self.centre[0] + unit * ends).tolist(), np.inf]
        found: Intervals = []
        for probe, (low, high) in zip(probes, pairwise(limits), strict=True):
            if self._test(np.array([1.0, -unit * probe])).pvalue > alpha:
                found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
        return found

    def subset_set(self, alpha: float, which: int) -> Intervals:
        """The set for one of several regressors, under equal variances.

        A value's statistic is the least over the other coefficients, which each take one degree
        of freedom (Guggenberger, Kleibergen, Mavroeidis and Chen, 2012).
        """
        check_alpha(alpha)
        (rows, count), variance = self.coefs.shape, self._blocks[:, 0, :, 0]
        alike = np.kron(variance, np.eye(count))
        if not np.array_equal(alike, self.covariance) or not self.df:
            raise Undefined("for one of several regressors it needs classical errors")
        free = count - (rows - 2)
        critical = free * special.fdtri(free, self.df, 1 - alpha)
        # A combination w of the outcomes is accepted where wᵀ form w is negative.
        size = np.sqrt(np.sum(self.coefs**2, axis=1) + np.diagonal(variance))
        form = (self.coefs @ self.coefs.T - critical * variance) / np.outer(size, size)
        own, others = np.array([0, 1 + which]), np.delete(np.arange(1, rows), which)
        inner, mixed = form[np.ix_(others, others)], form[np.ix_(others, own)]
        if np.linalg.eigvalsh(inner)[0] <= 0:
            return [(-np.inf, np.inf)]
        (constant, cross), (_, square) = form[np.ix_(own, own)] - mixed.T @ np.linalg.solve(
            inner, mixed
        )
        if (gap := cross**2 - constant * square) < 0:
            return [] if square > 0 else [(-np.inf, np.inf)]
        ends = (cross + np.array([-1, 1]) * np.sqrt(gap)) / square * size[0] / size[1 + which]
        low, high = np.sort(self.centre[which] + ends).tolist()
        return [(low, high)] if square > 0 else [(-np.inf, low), (high, np.inf)]
