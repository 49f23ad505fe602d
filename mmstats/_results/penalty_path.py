"""A penalty's fits over a range of strengths."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from mmstats._messages import strict_keywords
from mmstats._record.schema import Path
from mmstats._report import plots
from mmstats._report.notebook import path_html
from mmstats._report.terms import Selectors
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PenaltyPath:
    """Fits from the strongest penalty to the weakest, as `fit_path` returns them.

    For `Sparse` and `Rank` the levels are the values of k.
    """

    def __init__(
        self, record: Path, columns: pd.Index, score: Callable[[], Path] | None = None
    ) -> None:
        self._record, self._columns, self._score = record, columns, score

    def __repr__(self) -> str:
        record = self._record
        span = f"{record.level_name} = {record.levels[0]:.4g} to {record.levels[-1]:.4g}"
        return f"<Path of {record.penalty}: {record.levels.size} fits, {span}>"

    def _repr_html_(self) -> str:
        record = self._record
        frame = pd.DataFrame({"nonzero": (record.params != 0).sum(axis=1)}, self._index)
        frame["objective"], best = record.objectives, None
        if record.scores is not None:  # Showing a path must not start a cross-validation.
            score = record.select.removesuffix("_1se")
            frame[score], best = record.scores[score], record.best
        return path_html(frame, f"Path of {record.penalty}", record.notes, best)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.alphas, name=self._record.level_name)

    @property
    def alphas(self) -> Array:
        """The strength of each fit."""
        return self._record.levels.astype(int if self._record.level_name == "k" else float)

    @property
    def params(self) -> pd.DataFrame:
        """A row of estimates for each alpha, in the data's units."""
        return pd.DataFrame(self._record.params.copy(), self._index, self._columns)

    @property
    def objectives(self) -> pd.Series:
        """The mean loss plus the penalty at each alpha."""
        return pd.Series(self._record.objectives.copy(), self._index, name="objective")

    @property
    def optimality(self) -> pd.Series:
        """The certificate of each fit, as in ``convergence.optimality``."""
        return pd.Series(self._record.optimality.copy(), self._index, name="optimality")

    @property
    def notes(self) -> list[str]:
        """Why the path stopped early, or which of its fits did not converge."""
        return list(self._record.notes)

    @property
    def select(self) -> str:
        """The rule that chooses `alpha`."""
        return self._record.select

    def _scores(self) -> dict[str, Array]:
        if self._record.scores is None and self._score is not None:
            self._record, self._score = self._score(), None
        assert self._record.scores is not None
        return self._record.scores

    @property
    def scores(self) -> pd.DataFrame:
        """``df``, ``aic``, ``bic`` and ``ebic``; under cross-validation ``cv`` and ``cv_se`` too.

        They are computed on first use. An infinite score marks a level that cannot be chosen.
        The criteria leave out terms that are the same at every level: compare them only here.
        """
        return pd.DataFrame(self._scores(), self._index, copy=True)

    @property
    def alpha(self) -> float:
        """The strength that the scores choose."""
        return self.alphas[replace(self._record, scores=self._scores()).best].item()

    @strict_keywords
    def plot(
        self,
        *,
        terms: Selectors | None = None,
        drop: Selectors | None = None,
        labels: Mapping[str, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Each coefficient against alpha.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.ols("wage ~ education + age + region", wages)
        >>> path = model.fit_path("lasso", n_alphas=10)
        >>> ax = path.plot()
        """
        return plots().path(self, terms, drop, labels, ax)

    @strict_keywords
    def plot_cv(self, *, ax: Axes | None = None) -> Axes:
        """The score against alpha, with the chosen one marked.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.ols("wage ~ education + age + region", wages)
        >>> path = model.fit_path("lasso", n_alphas=10)
        >>> ax = path.plot_cv()
        """
        return plots().cv(self, ax)
