"""Least squares of recentred influence functions, and each row's influence on that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mmstats._estimators.distributions.many_quantiles import Quantiles
from mmstats._estimators.distributions.statistics import ALL, Quantile, Statistic
from mmstats._linalg.effects import Normal
from mmstats._linalg.matrix import dense
from mmstats._typing import Array, Matrix


class Regression:
    """Of one statistic or several quantiles, on X with any effects partialled out.

    ``inverse`` is that of X's mean square, and ``constant`` the coefficients that give ones.
    """

    def __init__(
        self,
        statistics: Sequence[Statistic],
        X: Matrix,
        inverse: Array,
        constant: Array,
        normal: Normal | None = None,
    ) -> None:
        self.statistics, self._X, self._inverse = statistics, X, inverse
        self._constant, self._normal, self._law = constant, normal, statistics[0].law
        quantiles = [each for each in statistics if isinstance(each, Quantile)]
        self._many = Quantiles(quantiles) if quantiles else None
        moments, squares = np.zeros((len(statistics), X.shape[1])), np.zeros(len(statistics))
        shares, even = self._law.shares, self._law.is_even
        for rows in self._many.spans() if self._many else [ALL]:
            values = self._responses(rows)
            weighted, factor = (values, shares[0]) if even else (values * shares[rows], 1.0)
            moments += factor * (weighted @ X[rows])
            squares += factor * (weighted[:, None] @ values[..., None])[:, 0, 0]
        # The statistic itself is added last, so that a large one costs the slopes no digits.
        self._centred = moments @ inverse
        self.coefs = self._centred + np.outer([each.value for each in statistics], constant)
        self.mean_squares = (squares - np.einsum("kj,kj->k", moments, self._centred)).clip(0)

    @cached_property
    def _within(self) -> Array:
        assert self._normal is not None
        return self._normal.partial_out(np.array([each.influence() for each in self.statistics]))

    def _responses(self, rows: slice) -> Array:
        if self._normal is not None:
            return self._within[:, rows]
        return (self._many or self.statistics[0]).influence(rows).reshape(len(self.statistics), -1)

    def resid(self, at: int, rows: slice = ALL) -> Array:
        own = (
            self.statistics[at].influence(rows) if self._normal is None else self._within[at, rows]
        )
        return own - self._X[rows] @ self._centred[at]

    @cached_property
    def _loadings(self) -> list[Array]:
        """For each statistic, (factors, coefficients)."""
        X, shares = self._X, self._law.shares
        means = shares @ X
        found = [each.loadings((each.factors() * shares) @ X, means) for each in self.statistics]
        found = [each @ self._inverse for each in found]
        for each in found:
            each[0] += self._constant
        return found

    @cached_property
    def _pairwise(self) -> list[Array | None]:
        return [each.pairwise(self._X) for each in self.statistics]

    def influence(self, at: int, rows: slice = ALL) -> Array:
        """(n, p): on the coefficients of one statistic, directly and by way of its estimate."""
        direct = dense(self._X[rows]) * self.resid(at, rows)[:, None]
        if (pairwise := self._pairwise[at]) is not None:
            direct += pairwise[rows]
        return direct @ self._inverse + self.statistics[at].factors(rows).T @ self._loadings[at]

    def squared_influences(self, to_params: Array, weights: Array | None) -> Array:
        """Σ weight·(influence @ to_params.T)², a row for each of the quantiles."""
        assert self._many is not None
        return self._many.squared_influences(
            self._X,
            None if self._normal is None else self._within,
            weights,
            slopes=self._centred,
            inverse=self._inverse,
            constant=self._constant,
            to_params=to_params,
        )
