"""What instrumented quantiles say of their instruments. The first stages are least squares."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy import special

from mmstats._estimators.instruments.identification import Identification, Tests
from mmstats._estimators.instruments.quantile_problem import Problem
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.distributions import check_alpha, chi2_tail
from mmstats._inference.instrumented_quantile import (
    RankScores,
    not_rejected,
    rank_scores,
    score_statistic,
)
from mmstats._inference.reduced_form import Intervals, Test, Undefined, f_test, show_intervals
from mmstats._inference.wald import HypothesisTest
from mmstats._typing import Array

_SEVERAL = "each quantile has its own: take one, as in res[0.5]"


class QuantileIdentification(Identification):
    """``effects`` has the endogenous regressors' estimates at each of the ``levels``.

    Each test asks whether the instruments go with the signs of a quantile regression's residuals.
    """

    def __init__(
        self,
        problem: Problem,
        options: CovarianceOptions,
        levels: Sequence[float],
        effects: Sequence[Array],
    ) -> None:
        super().__init__(problem.sample, options)
        self._problem, self._errors = problem, options
        self._effects = dict(zip(levels, effects, strict=True))

    @property
    def portable(self) -> None:
        return None

    def _scores(self, q: float, effects: Array) -> RankScores:
        problem = self._problem
        equations, count = problem.equations, problem.equations.n_exogenous
        y = equations.y - equations.X[:, count:] @ np.linalg.solve(problem.to_effects, effects)
        C, Z = np.hsplit(equations.W, [count])
        return rank_scores(y, C, Z, q, problem.design)

    def _statistic(self, parts: Sequence[RankScores], free: Array | None = None) -> float:
        return score_statistic(parts, self._problem.design, self._errors, free)

    def anderson_rubin(self, values: Array, null: str) -> HypothesisTest:
        chi2 = self._statistic([self._scores(q, values) for q in self._effects])
        count = self.stages.used.size * len(self._effects)
        null += f" at q = {', '.join(f'{q:g}' for q in self._effects)}"
        name, law = "Anderson-Rubin test, by rank scores", f"chi2({count}) / {count}"
        return HypothesisTest(chi2 / count, chi2_tail(chi2, count), count, name, null, law)

    def _set_at(self, q: float, alpha: float) -> Intervals:
        problem, critical = self._problem, special.chdtri(self.stages.used.size, alpha)
        unit = min(problem.tangent(q).error, problem.median[1]) * abs(problem.to_effects.item())

        def excess(effect: float) -> float:
            return self._statistic([self._scores(q, np.array([effect]))]) - critical

        return not_rejected(excess, self._effects[q].item(), unit)

    def confidence_set(self, alpha: float) -> Intervals:
        check_alpha(alpha)
        if len(self._effects) > 1:
            raise Undefined(_SEVERAL)
        return self._set_at(next(iter(self._effects)), alpha)

    def _exogeneity(self, q: float) -> Test:
        equations = self._problem.equations.projected()
        (_, D), (_, Z) = (np.hsplit(a, [equations.n_exogenous]) for a in (equations.X, equations.W))
        # Only what the regressors leave of their instruments can be tested.
        shares, axes = np.linalg.eigh((cross := (Z.T * equations.weights) @ D) @ cross.T)
        if not (left := axes[:, shares < 1 - 1e-12]).size:
            raise Undefined("the instruments explain the regressors exactly")
        scores = rank_scores(equations.y, equations.X, Z @ left, q, self._problem.design)
        return f_test(self._statistic([scores]), left.shape[1], None)

    def _agreement(self, q: float) -> Test:
        equations, df = self._problem.equations, self.stages.used.size - self.stages.endogenous.size
        free = equations.X[:, equations.n_exogenous :]
        chi2 = self._statistic([self._scores(q, self._effects[q])], free)
        return Test(chi2, df, chi2_tail(chi2, df))

    def validity(self) -> Tests:
        kinds = {"wu_hausman": self._exogeneity}
        if self.stages.used.size > self.stages.endogenous.size:
            kinds["hansen_j"] = self._agreement
        return {
            name + f"[q={q:g}]" * (len(self._effects) > 1): partial(test, q)
            for name, test in kinds.items()
            for q in self._effects
        }

    @cached_property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._sets() if _SEVERAL in note else note for note in super().notes)

    def _sets(self) -> str:
        sets = (f"at q = {q:g}, {show_intervals(self._set_at(q, 0.05))}" for q in self._effects)
        return (
            f"The 95% {self.set_name} for {self.stages.names[0]!r}, which holds however weak the "
            f"instruments, is: {'; '.join(sets)}."
        )
