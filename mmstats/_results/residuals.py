"""Results whose residuals measure how far a row lies from the fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._linalg.distance import robust_distance
from mmstats._linalg.order import NORMAL_MAD
from mmstats._linalg.rows import Block, needs_memory
from mmstats._linalg.selection import median_over
from mmstats._messages import strict_keywords
from mmstats._report import plots
from mmstats._results.base import Results
from mmstats._results.fitted import linear_predictor
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _residuals(coefs: Array, block: Block) -> Array:
    eta = linear_predictor(coefs, block)
    return block.y - (eta.mean(axis=0) if eta.ndim > 1 else eta)


def _standardized(residuals: Callable[[Block], Array], scale: float, block: Block) -> Array:
    resid = residuals(block)
    if scale > 0:
        return resid / scale
    # With a zero scale a row is on the plane, to rounding, or infinitely far from it.
    size = np.abs(block.y) + np.abs(resid)
    return np.where(np.abs(resid) <= 1e-7 * (size + size.mean()), 0.0, np.copysign(np.inf, resid))


class ResidualResults(Results):
    """A fit of a numeric response, with robustness weights and outliers."""

    @property
    def _residuals(self) -> Callable[[Block], Array]:
        """A function for each row's one residual; the mean one for several planes."""
        return partial(_residuals, np.atleast_2d(self._coefs).mean(axis=0))

    @cached_property
    def _robust_scale(self) -> float:
        """The scale that `outliers` counts in: by default the residuals' normalised MAD."""
        rows, residuals = self._rows, self._residuals
        centre = median_over(rows, residuals)
        scale = median_over(rows, lambda block: np.abs(residuals(block) - centre)) / NORMAL_MAD
        return scale if scale > 1e-12 * np.abs(rows.sample(100_000).y).mean() else 0.0

    @property
    def _weight_function(self) -> Callable[[Array], Array]:
        """The weight, from 0 to 1, of a standardized residual. It must hold no data."""
        return np.ones_like

    @property
    def _standardized(self) -> Callable[[Block], Array]:
        return partial(_standardized, self._residuals, self._robust_scale)

    @property
    def weights(self) -> Any:
        """Each row's final robustness weight: 1 for full influence, 0 for none."""
        standardized, weigh = self._standardized, self._weight_function
        found = self._rows.per_row(lambda b: weigh(standardized(b)) * b.extra.get("trust", 1.0))
        return self._labelled(found, "weight")

    @cached_property
    def _n_outliers(self) -> int:
        standardized = self._standardized

        def count(block: Block) -> float:
            far = np.abs(standardized(block)) > 3
            return float(far.sum() if block.counts is None else far @ block.counts)

        return round(self._rows.sum(count))

    @strict_keywords
    def outliers(self, threshold: float = 3.0) -> pd.DataFrame:
        """The rows whose residual exceeds ``threshold`` robust scales, worst first.

        Returns
        -------
        DataFrame
            Indexed by the data's labels, with ``resid``, ``std_resid``, ``weight``, ``distance``
            (a robust Mahalanobis distance over the continuous predictors) and ``kind``:
            "leverage" where that distance passes the 97.5% point of its chi, else "vertical".

        Examples
        --------
        >>> stars = mmstats.datasets.load("stars")
        >>> res = mmstats.l2e("log_light ~ log_te", stars).fit()
        >>> res.outliers()
        """
        if not threshold >= 0:
            raise ValueError(f"threshold is a number of robust scales, so not {threshold!r}.")
        frame = self._diagnostics(threshold)
        return frame.iloc[np.argsort(-frame["resid"].abs().to_numpy(), kind="stable")]

    def _diagnostics(self, threshold: float = -1.0) -> pd.DataFrame:
        """The columns of `outliers`, in the order of the data; by default for all rows."""
        if threshold < 0 and not self._rows.in_memory:
            raise needs_memory("A plot of every row", "outliers() gathers the flagged rows alone.")
        rows, residuals, standardized = self._rows, self._residuals, self._standardized
        # Powers and products of a variable lie on a curve, which would look like leverage.
        primary = np.array(self._record.data.spec.primary_columns(rows.n_columns), dtype=np.intp)
        distance = robust_distance(rows.sample(max(10_000, 10 * primary.size)).X[:, primary])

        def flagged(block: Block) -> Array:
            z = standardized(block)
            far = np.flatnonzero(np.abs(z) > threshold)
            return np.array(
                [
                    block.start + far,
                    residuals(block)[far],
                    z[far],
                    distance(block.X[far][:, primary]),
                ]
            )

        positions, resid, z, distances = np.hstack(rows.map(flagged))
        frame = pd.DataFrame(
            {
                "resid": resid,
                "std_resid": z,
                "weight": self._weight_function(z),
                "distance": distances,
                "kind": np.where(distances > distance.cutoff, "leverage", "vertical"),
            },
            index=self._record.data.index[positions.astype(np.intp)],
        )
        frame.attrs["cutoff"] = distance.cutoff
        return frame

    @strict_keywords
    def plot_weights(self, *, threshold: float = 3.0, ax: Axes | None = None) -> Axes:
        """Each row's robustness weight, with those beyond ``threshold`` robust scales named.

        Examples
        --------
        >>> stars = mmstats.datasets.load("stars")
        >>> res = mmstats.l2e("log_light ~ log_te", stars).fit()
        >>> ax = res.plot_weights()
        """
        return plots().weights(self, threshold, ax)

    @strict_keywords
    def plot_diagnostics(self, *, threshold: float = 3.0, ax: Axes | None = None) -> Axes:
        """Standardized residuals against robust distances.

        Examples
        --------
        >>> stars = mmstats.datasets.load("stars")
        >>> res = mmstats.l2e("log_light ~ log_te", stars).fit()
        >>> ax = res.plot_diagnostics()
        """
        return plots().diagnostics(self, threshold, ax)
