"""What the models share that take instruments by a control function."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.instruments.control_function import ControlFunction
from mmstats._inference.covariance import CovarianceOptions
from mmstats._messages import quietly
from mmstats._models import least_squares  # noqa: F401  (A first stage is a result of that model.)
from mmstats._models.base import Model
from mmstats._record.schema import Record


class ControlModel(Model):
    """Any loss that is smooth in one linear predictor, and sets ``_takes_instruments``."""

    def _controlled(self, estimator: Estimator) -> Estimator:
        if not self.data.instruments:
            return estimator
        heading = {"model": self._name, "title": self._title, "arguments": self._arguments}
        return ControlFunction(second=estimator, heading=heading)

    def _errors(self, estimator: Estimator, given: Mapping[str, Any]) -> CovarianceOptions:
        return super()._errors(self._controlled(estimator), given)

    def _estimate(self, estimator: Estimator, constraints: Any, folds: Folds | None) -> ModelFit:
        if self.data.instruments:
            return self._controlled(estimator).minimize(self._sample)
        return super()._estimate(estimator, constraints, folds)

    def _restored(self, record: Record) -> ModelFit:
        if not self.data.instruments:
            return super()._restored(record)
        estimator = replace(self._estimator(record.settings), controls=record.controls)
        with quietly():
            fit = self._estimate(estimator, None, None)
        floor = 1e-9 * np.abs(record.estimates).max()
        if not np.allclose(fit.estimates, record.fitted_estimates, 1e-6, floor):
            raise ValueError("its estimates do not belong to its rows")
        return fit
