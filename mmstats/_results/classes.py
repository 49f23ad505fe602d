"""What the results share whose prediction is a probability for each of several classes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from mmstats._linalg.rows import Block
from mmstats._losses.links import LOGIT
from mmstats._results.likelihood import DiscreteResults
from mmstats._results.prediction import Prediction
from mmstats._typing import Array


class ClassResults(DiscreteResults):
    @property
    def _outcomes(self) -> tuple[Any, ...]:
        return tuple(self._record.data.spec.classes or ())

    @property
    def _class_probabilities(self) -> Callable[[Block], Array]:
        raise NotImplementedError

    def _class_prediction(
        self, index: pd.Index, shares: Array, gradients: Callable[[int, slice], Array]
    ) -> Prediction:
        """``gradients`` gives those in params of one class's probability, on some of the rows."""
        shares = shares.clip(1e-300, 1 - 1e-16)
        errors, step = np.empty(shares.shape), max(2**20 // self._record.estimates.size, 1)
        df: Any = None if self._df_inference is None else np.empty(shares.shape)
        for at in range(0, len(index), step):
            for code in range(len(shares)):
                found = gradients(code, part := slice(at, at + step))
                errors[code, part] = np.sqrt(self._covariance_of(found, diagonal=True))
                if df is not None:
                    df[code, part] = self._df_of(found)
        linear, errors = logit(shares).ravel(), (errors / (shares * (1 - shares))).ravel()
        index = self._stacked(index, self._outcomes)
        return Prediction(index, linear, errors, None if df is None else df.ravel(), *LOGIT)

    @property
    def resid(self) -> Any:
        """For every class, 1 if the row is in it, less its probability."""
        shares, codes = self._class_probabilities, np.arange(len(self._outcomes))[:, None]
        values = self._rows.per_row(lambda block: (block.y == codes) - shares(block))
        return self._labelled(values, self._outcomes)

    @property
    def resid_misclassified(self) -> Any:
        """1 for each row whose likeliest class is not its own, else 0."""
        shares = self._class_probabilities
        return self._labelled(self._rows.per_row(lambda b: 1.0 * (shares(b).argmax(0) != b.y)))

    def pred_table(self) -> Array:
        """Counts of the observed class (rows) by the likeliest one, in the order of `predict`.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.mnlogit("party ~ ideology + age", election).fit()
        >>> res.pred_table()
        """
        shares, count = self._class_probabilities, len(self._outcomes)

        def counts(block: Block) -> Array:
            cells = count * block.y + shares(block).argmax(axis=0)
            return np.bincount(cells, block.weights, count**2)

        return self._rows.sum(counts).reshape(count, count).astype(float)
