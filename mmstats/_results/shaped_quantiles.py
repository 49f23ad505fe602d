"""Shaped quantile curves at several levels."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mmstats._inference.covariance import Covariance
from mmstats._inference.quantile_covariance import joined
from mmstats._messages import strict_keywords
from mmstats._results.quantile import MultiQuantileResults
from mmstats._typing import Array, Matrix


class ShapedQuantilesResults(MultiQuantileResults):
    """Shaped fits at several quantiles. Each has its own curves and alpha; see ``res[0.5]``."""

    _parts: tuple[Any, ...]

    @cached_property
    def _model_covariance(self) -> Covariance:
        own = [part._model_covariance for part in self._parts]
        return joined(own, [part._solved.linearized for part in self._parts], self._cov_options)

    def _by_level(self, values: list[Any]) -> pd.DataFrame:
        return pd.concat(values, axis=1, keys=self.q)

    @strict_keywords
    def curve(self, x: str | None = None) -> pd.DataFrame:
        """The centred curve at each quantile, a column for each."""
        return self._by_level([part.curve(x) for part in self._parts])

    @property
    def alpha(self) -> pd.Series:
        """The weight of the ``tv`` term at each quantile."""
        return pd.Series({part.q: part.alpha for part in self._parts})

    @property
    def _curves(self) -> tuple[Any, ...]:
        return self._parts[0]._curves

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fit of each row used, at each quantile."""
        return self._by_level([part.fittedvalues for part in self._parts])

    @property
    def resid(self) -> pd.DataFrame:
        """The response less its fit, at each quantile."""
        return self._by_level([part.resid for part in self._parts])

    def _predictors(self, new: Any, offset: Array | float = 0.0) -> tuple[Matrix, Array, pd.Index]:
        designs, etas, indexes = zip(*(part._predictors(new) for part in self._parts), strict=True)
        return designs[0], np.array(etas), indexes[0]

    @strict_keywords
    def predict(self, exog: Any = None, rearrange: bool = True) -> pd.DataFrame:
        """A column of predictions for each quantile; with ``rearrange`` they never cross."""
        _, eta, index = self._predictors(exog)
        if rearrange:
            eta = np.sort(eta, axis=0)[np.argsort(np.argsort(self.q))]
        return self._labelled(eta, self.q, index)

    _has_band = False

    def get_prediction(self, exog: Any = None) -> Any:
        """Not for all levels at once: take one, as in ``res[0.5].get_prediction(new)``."""
        raise ValueError("Shaped predictions have errors a level at a time: use res[0.5].")

    def bootstrap(self, reps: int = 999, method: str = "wild", *more: Any, **options: Any) -> Self:
        """Resample every level with the same draws; the arguments are those of one level's."""
        given = dict(zip(("groups", "seed", "n_jobs"), more, strict=False)) | options
        first = self._parts[0].bootstrap(reps, method, **given)
        given["seed"] = first._draws.seed
        parts = (first, *(part.bootstrap(reps, method, **given) for part in self._parts[1:]))
        params = np.hstack([part._draws.params for part in parts])
        return self._replace(_parts=parts, _draws=replace(first._draws, params=params))

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        shapes = [(f"Shape, q={part.q:g}", part._tables(alpha)[-1][1]) for part in self._parts]
        return [*super()._tables(alpha), *shapes]
