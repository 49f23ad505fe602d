"""The result of ordered logit or probit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from mmstats._estimators.ordered import CentredSample
from mmstats._inference.margins import Means, MeansAround
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.links import LOGIT, Link
from mmstats._losses.ordered import with_open_ends
from mmstats._messages import Unavailable, choose, strict_keywords
from mmstats._results.classes import ClassResults
from mmstats._results.discrete import offset_on
from mmstats._results.fitted import lazy_on_dask, linear_predictor, with_prediction_errors
from mmstats._results.likelihood import ratios
from mmstats._results.prediction import Prediction
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_smooth
from mmstats._typing import Array

# An imaginary step loses no digits (Squire and Trapp, 1998), as those of large cut points would.
_STEP = 1e-20j


def _probabilities(link: Link, cuts: Array, eta: Array) -> Array:
    """Of each class, (c, n). Above zero the upper tail is taken, which keeps its digits."""
    ends = with_open_ends(cuts)[:, None] - eta
    high, low = ends[1:], ends[:-1]
    return link.mean(np.minimum(high, -low)) - link.mean(np.minimum(low, -high))


def _cumulative(link: Link, cuts: Array, eta: Array) -> Array:
    return link.mean(np.append(cuts, np.inf)[:, None] - eta)


def _densities(link: Link, cuts: Array, eta: Array) -> Array:
    """At each cut point, and the zeros at both ends."""
    return np.pad(link.rate(cuts[:, None] - eta), ((1, 1), (0, 0)))


def _shares_and_rates(link: Link, cuts: Array, eta: Array) -> tuple[Array, Array]:
    rates = -np.diff(_densities(link, cuts, eta[0]), axis=0)
    return _probabilities(link, cuts, eta[0]), rates[:, None]


def _along_cut(link: Link, cuts: Array, at: int, step: complex, eta: Array) -> tuple[Array, Array]:
    """The shares on their tangent, as one cut point moves."""
    shares, rates = _shares_and_rates(link, cuts, eta)
    shares = shares.astype(complex)
    shares[at : at + 2] += np.outer([step, -step], link.rate(cuts[at] - eta[0]))
    return shares, rates


class OrderedResults(ClassResults):
    """An ordered fit. ``params`` has the slopes and then the cut points."""

    @property
    def _cuts(self) -> Array:
        return self._record.fitted_estimates[self._record.kept.size :]

    @property
    def cut_points(self) -> pd.Series:
        """The last of ``params``: the thresholds between the classes."""
        return self.params.iloc[self._record.kept.size :]

    @cached_property
    def _plain_rows(self) -> Rows:
        return cast(CentredSample, self._fit.sample).given.rows

    @property
    def _means(self) -> Means:
        return partial(_shares_and_rates, self._link, self._cuts)

    @property
    def _means_around(self) -> list[MeansAround]:
        cuts = self._cuts
        sides = (
            [partial(_along_cut, self._link, cuts, at, sign * _STEP) for sign in (-1, 1)]
            for at in range(cuts.size)
        )
        first = self._record.kept.size
        return [
            MeansAround(at, low, high, 2 * _STEP) for at, (low, high) in enumerate(sides, first)
        ]

    @property
    def _class_probabilities(self) -> Callable[[Block], Array]:
        coefs, shares = self._coefs, partial(_probabilities, self._link, self._cuts)
        return lambda block: shares(linear_predictor(coefs, block))

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None, *, which: str = "mean", offset: Any = None) -> Any:
        """A column of probabilities for every class.

        ``which="cumprob"`` gives those of each class or a lower one, and ``"linear"`` gives xβ. An
        offset that the model took by column name is read from the new data too.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.ordered("ideology ~ age + education", election).fit()
        >>> res.predict({"age": [25, 70], "education": 4})
        """
        which = choose("which", which, ("mean", "prob", "cumprob", "linear"))
        moved = offset_on(self, exog, offset=offset)
        if which == "linear":
            return self._predicted(exog, np.positive, None, moved)
        shares = _cumulative if which == "cumprob" else _probabilities
        return self._predicted(exog, partial(shares, self._link, self._cuts), self._outcomes, moved)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None, *, offset: Any = None) -> Prediction:
        """Each class's probability with its error, and an interval made on the logit scale.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.ordered("ideology ~ age + education", election).fit()
        >>> res.get_prediction({"age": [25], "education": 4}).summary_frame()
        """
        X, eta, index, _ = self._predictors(exog, offset_on(self, exog, offset=offset))
        cuts, kept = self._cuts, self._record.kept
        densities, ends = _densities(self._link, cuts, eta), np.eye(cuts.size + 2)[:, 1:-1]

        def gradients(code: int, part: slice) -> Array:
            low, high = densities[code : code + 2, part, None]
            on_cuts = high * ends[code + 1] - low * ends[code]
            return np.hstack([(low - high) * dense(X[part])[:, kept], on_cuts])

        return self._class_prediction(index, _probabilities(self._link, cuts, eta), gradients)

    @property
    def resid_prob(self) -> Any:
        """The probability of a class below each row's own, less that of one above it."""
        shares, codes = self._class_probabilities, np.arange(len(self._outcomes))[:, None]
        return self._labelled(
            self._rows.per_row(lambda block: (np.sign(block.y - codes) * shares(block)).sum(axis=0))
        )

    @strict_keywords
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(slope), the ratio of the odds of a higher class, with its interval and p-value.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> mmstats.ordered("ideology ~ age + education", election).fit().odds_ratios()
        """
        if self._link != LOGIT:
            raise Unavailable('A probit has no odds ratios. Use link="logit", or get_margeff().')
        return ratios(self, "odds_ratio", alpha)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with the cut points alone."""
        rows, loss = self._rows, self._fit.objective.loss
        design = Design(rows.transformed(lambda b: replace(b, X=np.empty((len(b), 0)))), self.nobs)
        found = minimize_smooth(Objective(design, loss), np.zeros(loss.n_aux), Controls("newton"))
        return -self.nobs * found.value

    @property
    def _n_parameters(self) -> float:
        return self._record.df

    @property
    def _n_more_constants(self) -> int:
        return self._cuts.size - self._record.has_constant

    @property
    def _name(self) -> str:
        return f"Ordered {self._record.arguments['link']}"
