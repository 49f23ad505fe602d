"""Results of quantile regression by moments, and of its location and scale models."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmstats._estimators.moments.fit import COMPONENTS, MomentFit
from mmstats._messages import strict_keywords
from mmstats._record.schema import Record
from mmstats._report.notebook import displayed
from mmstats._results import wald_tests
from mmstats._results.base import Results
from mmstats._results.quantile import MultiQuantileResults, QuantileResults


class _ByMoments(Results):
    @property
    def _lr_refusal(self) -> str:
        return "mmqreg's estimates minimize no loss. Use wald_test() or wald_test_terms()."

    @property
    def _informative_share(self) -> float:
        return 1.0  # Every row moves the regressions, however far out the quantile lies.


class ComponentResults(_ByMoments):
    """The regression of y, or that of the sizes of its residuals."""

    @property
    def resid(self) -> Any:
        """What this regression leaves unexplained."""
        steps = cast(MomentFit, self._fit).steps
        of_scale = self._record.settings["component"] == "scale"
        return self._labelled((steps.scale_resid if of_scale else steps.resid).copy())


class WithComponents(_ByMoments):
    """What a fit by moments has beside the results of quantile regression."""

    def _component(self, at: int) -> ComponentResults:
        record, name = self._record, COMPONENTS[at]
        if record.components and "_fit" not in vars(self):
            return ComponentResults(self.model, record.components[at], None, self._link)
        fit = cast(MomentFit, getattr(self._fit, "levels", [self._fit])[0]).component(name)
        title = f"{name.title()} Model of a Quantile Regression by Moments"
        own = fit.record(record.errors, model=record.model, title=title, arguments={})
        return ComponentResults(self.model, own, fit, self._link)

    @property
    def location(self) -> ComponentResults:
        """The regression of y, as a result with ``params``, ``bse`` and the rest."""
        return self._component(0)

    @property
    def scale_model(self) -> ComponentResults:
        """The regression of the absolute residuals; its errors count that they are estimated."""
        return self._component(1)

    def _completed(self) -> Record:
        record = super()._completed()
        components = tuple(self._component(at)._completed() for at in range(len(COMPONENTS)))
        levels = tuple(replace(each, components=()) for each in record.levels)  # saved once
        return replace(record, components=components, levels=levels)


class MomentResults(WithComponents, QuantileResults):
    """Quantile regression by moments at one level."""


class MultiMomentResults(WithComponents, MultiQuantileResults):
    """Quantile regression by moments at several levels, with their joint covariance."""

    @cached_property
    def _plain(self) -> tuple[QuantileResults, ...]:
        record, fit = self._record, vars(self).get("_fit")
        records = [replace(each, components=record.components) for each in record.levels]
        pairs = zip(records, [None] * len(records) if fit is None else fit.levels, strict=True)
        return tuple(MomentResults(self.model, *pair, self._link) for pair in pairs)

    @property
    def _spanning(self) -> list[int]:
        # The coefficients of all levels lie on one line, so more than two add no restriction.
        return sorted({int(np.argmin(self.q)), int(np.argmax(self.q))})

    @strict_keywords
    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """A test for each term that it moves no quantile. The figures are in ``.table``.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.mmqreg("log(wage) ~ education + age", wages).fit(q=[0.25, 0.75])
        >>> res.wald_test_terms().table
        """
        layout = self._layout[self._spanning]
        return displayed(wald_tests.wald_test_terms(self, layout, skip_single))
