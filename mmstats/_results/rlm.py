"""The result of an M-estimator."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._losses.norms import Norm
from mmstats._losses.robust import MLoss
from mmstats._results.residuals import ResidualResults
from mmstats._typing import Array


def _weights(norm: Norm, z: Array) -> Array:
    far = np.isinf(z)
    return np.where(far, 0.0, norm.weights(np.where(far, 0.0, z)).clip(0, 1))


class RLMResults(ResidualResults):
    """An M-estimate, with its scale, weights and outliers."""

    _saved = (*ResidualResults._saved, "scale", "_norm_name", "_n_outliers")

    @property
    def _m_loss(self) -> MLoss:
        return cast(MLoss, self._fit.objective.loss)

    @cached_property
    def scale(self) -> float:
        """The scale s of the residuals in ρ(r/s). It is zero for a degenerate fit."""
        return self._m_loss.scale

    @cached_property
    def _robust_scale(self) -> float:
        return self.scale

    @cached_property
    def _norm_name(self) -> str:
        return str(self._m_loss.norm)

    @property
    def _weight_function(self) -> Callable[[Array], Array]:
        return partial(_weights, self._m_loss.norm)

    @property
    def sresid(self) -> Any:
        """The residuals over the scale."""
        return self._labelled(self._rows.per_row(self._standardized))

    def _statistics(self) -> list[tuple[str, object]]:
        robust = self._record.settings.get("start") == "robust" or self._record.data.absorbed
        return [
            ("Norm", self._norm_name),
            ("Start", "S-estimate" if robust else "least squares"),
            ("Scale", f"{self.scale:.5g}"),
            ("Outliers (> 3 scales)", self._n_outliers),
        ]

    def _table_statistics(self) -> dict[str, object]:
        return {"Outliers": self._n_outliers}
