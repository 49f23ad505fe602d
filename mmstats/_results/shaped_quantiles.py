"""Shaped quantile curves at several levels."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from mmstats._inference.covariance import Covariance, meat
from mmstats._linalg.matrix import block_diagonal
from mmstats._messages import strict_keywords
from mmstats._results.quantile import MultiQuantileResults
from mmstats._typing import Array, Matrix


class ShapedQuantilesResults(MultiQuantileResults):
    """Shaped fits at several quantiles. Each has its own curves and alpha; see ``res[0.5]``."""

    _parts: tuple[Any, ...]

    @cached_property
    def _model_covariance(self) -> Covariance:
        """Each level's own covariance, joined by the correlation of their scores."""
        own = [part._model_covariance for part in self._parts]
        joint = block_diagonal([each.matrix for each in own])
        notes = tuple(dict.fromkeys(note for each in own for note in each.notes))
        if any(each.hessian is None for each in own):
            return Covariance(joint, notes=notes)
        fits = [part._solved.linearized for part in self._parts]
        scores = np.hstack([fit.scores()(fit.objective.design.rows.whole()) for fit in fits])
        middle = meat(
            fits[0].objective.design.rows,
            lambda block: scores[block.start : block.start + len(block)],
            self._cov_options,
            self.nobs,
            fits[0].objective.size,
        )
        maps = []
        for each, block in zip(own, self._blocks(), strict=True):
            target = each.hessian @ each.matrix @ each.hessian
            rescale = np.linalg.cholesky(target) @ np.linalg.inv(
                np.linalg.cholesky(middle[block, block])
            )
            maps.append(np.linalg.solve(each.hessian, rescale))
        spread = block_diagonal(maps)
        return Covariance(spread @ middle @ spread.T, notes=notes)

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
