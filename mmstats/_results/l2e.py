"""The result of L2E regression."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from mmstats._estimators.l2e import minima
from mmstats._messages import Unavailable
from mmstats._results.residuals import ResidualResults
from mmstats._typing import Array


def _normal_weight(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(z), 40.0) ** 2)


class L2EResults(ResidualResults):
    """An L2E fit, with its precision, weights and outliers."""

    _saved = (*ResidualResults._saved, "_n_outliers")

    @property
    def tau(self) -> float:
        """The precision: one over the standard deviation of the clean errors.

        It is infinite for a degenerate fit.
        """
        if self._record.width is not None:
            return 1 / self._record.width
        return math.inf if self.objective == -math.inf else math.exp(self._record.theta[-1])

    @property
    def scale(self) -> float:
        """1/τ."""
        return 1 / self.tau

    @cached_property
    def _robust_scale(self) -> float:
        return self.scale

    @property
    def _weight_function(self) -> Callable[[Array], Array]:
        return _normal_weight

    @cached_property
    def _minima(self) -> Array:
        """A row for each minimum, of its loss, τ and params. The first is this fit's."""
        fit = self._fit
        if self._record.curves or self._record.data.absorbed:
            kind = "A shaped L2E fit" if self._record.curves else "With absorbed effects L2E"
            raise Unavailable(f"{kind} follows one local minimum, and searches for no others.")
        found = minima(fit.objective, self._record.settings.get("seed", 0), fit.solution)
        rows = [
            [each.value, math.exp(each.theta[-1]), *fit.coordinates.params(each.theta)]
            for each in found[1:]
        ]
        return np.array([[self.objective, self.tau, *self._record.estimates], *rows])

    @property
    def local_minima(self) -> pd.DataFrame:
        """The distinct local minima that the search's starts lead to, lowest loss first.

        The columns are ``objective``, ``tau``, ``chosen`` (true for this fit) and the
        coefficients. They are found on first use.
        """
        rows = self._minima
        frame = pd.DataFrame(rows, columns=["objective", "tau", *self._record.term_names])
        frame.insert(2, "chosen", np.arange(len(rows)) == 0, allow_duplicates=True)
        return frame.iloc[np.argsort(rows[:, 0], kind="stable")].reset_index(drop=True)

    def _statistics(self) -> list[tuple[str, object]]:
        return [
            ("L2E loss", f"{self.objective:.6g}"),
            ("Precision (tau)", f"{self.tau:.5g}"),
            ("Scale (1/tau)", f"{self.scale:.5g}"),
            ("Outliers (> 3 scales)", self._n_outliers),
        ]

    def _table_statistics(self) -> dict[str, object]:
        return {"Outliers": self._n_outliers}
