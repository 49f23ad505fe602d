"""The accelerated failure time model, by Gehan's rank loss."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions, sandwich, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.separation import separation_note
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import append_columns, gram
from mmstats._linalg.order import robust_scale
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.gehan import Gehan, Ranking
from mmstats._losses.poisson import PoissonLoss
from mmstats._messages import strict_keywords, warn
from mmstats._models.survival import SurvivalModel
from mmstats._results.aft import AFTResults
from mmstats._solvers.gehan import minimize_gehan
from mmstats._solvers.likelihood import Separated, maximize_likelihood
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

# With more than this share of the events tied with other rows, the fit is held by the ties.
_TIED_SHARE = 0.02


class AFT(SurvivalModel):
    """A linear model for the log of the times ``endog``, with errors of any distribution.

    ``status`` is 1 for an event and 0 for a censored time; by default every time is an event.
    Ranks do not see an intercept, so there is none among the estimates.
    """

    _name, _title = "AFT", "Accelerated Failure Time Results"
    _results_type = AFTResults
    _row_arguments = (*SurvivalModel._row_arguments, "status")
    _methods = ("auto", "mm", "newton")
    _cov_types = ("HC0", "HC1", "cluster")
    _cluster_correction = True

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        *,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        rows = {"status": status, "weights": weights, "freq_weights": freq_weights}
        self._from_arrays(endog, exog, missing, **rows)

    def _configure(self, **arguments: Any) -> None:
        super()._configure()
        if "entry" in self.data.rows:
            raise NotImplementedError("aft() has no late entry: use Surv(time, event), or phreg().")
        self._refuse_rows(
            self.data.y <= 0,
            f"The time {self.data.response_name!r} is not positive",
            "This model takes the logarithm itself, so pass times above zero.",
        )

    def fit(self, **options: Any) -> AFTResults:
        """Minimize, exactly, the mean over all pairs of rows of δ_i·max(e_j − e_i, 0).

        e is the residual of log time and δ the status. ``cov_type`` is "HC1" (the default), "HC0"
        or "cluster": a sandwich whose bread is the Hessian of the smoothed loss.
        """
        return self._fit({}, options)

    def _prepare(self, block: Block) -> Block:
        return replace(super()._prepare(block), y=np.log(self._times[0]))

    @cached_property
    def _spread(self) -> float:
        block = self._design.rows.whole()
        return float(np.sqrt(np.cov(block.y, aweights=block.weights, bias=True)))

    def _loss(self, **own: Any) -> Gehan:
        return Gehan(self._spread)

    def _start(self, objective: Objective, **own: Any) -> Array:
        level = float(objective.design.rows.whole().y.mean())
        centred = objective.design.transformed(lambda block: replace(block, y=block.y - level))
        return Objective(centred, objective.loss).least_squares()

    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return minimize_gehan(objective, start, controls)

    def _default_cov_type(self) -> str:
        return "HC1"

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        block = fit.objective.design.rows.whole()
        resid = block.y - fit.objective.predictor(block, fit.theta)[0]
        events = block.weigh(block.extra["status"])
        spread = robust_scale(resid, events)
        if not spread > 1e-9 * self._spread:
            return undefined(fit.objective.size, "the events' residuals are all the same.")
        smoothed = fit.objective.with_loss(Gehan().smoothed(2 * spread * events.sum() ** (-1 / 3)))
        # Pairs that tie at the fit share their sign evenly, whatever rounding made of them.
        ranked = replace(fit, objective=fit.objective.with_loss(Gehan().smoothed(1e-6 * spread)))
        return sandwich(ranked, options, smoothed.hessian(fit.theta))

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        block = fit.objective.design.rows.whole()
        direction = _eventless_direction(fit.objective.design)
        if direction is not None:
            names, kept = fit.coordinates.names, self._conditioned[1].kept
            note = separation_note(
                self._design.rows, kept, names, fit.coordinates.matrix @ direction
            )
            record = replace(fit.solution.convergence, converged=False)
            return replace(fit, solution=replace(fit.solution, convergence=record)), (note,)
        fit, notes = super()._diagnose(fit)
        if not fit.solution.unique:
            notes += ("The optimum is not unique: these estimates are one vertex of a flat face.",)
        if _tied_share(block, fit.objective.predictor(block, fit.theta)[0]) > _TIED_SHARE:
            message = (
                "The times take few distinct values, and the fit sits where many of them tie, "
                "often at zero. Its errors are unreliable; phreg() suits such coarse times."
            )
            notes += (warn(message, InferenceWarning),)
        return fit, notes


def _tied_share(block: Block, eta: Array) -> float:
    """The share of an event's pairs that tie, beyond what a vertex and copies of rows explain."""

    def tied(eta: Array) -> float:
        ranks = Ranking(block, eta, 1e-6 * block.y.std())
        return float(ranks.status @ (ranks.high - ranks.low))

    nudged = eta + block.X @ (np.sqrt(np.arange(2, 2 + block.X.shape[1])) / block.X.std(axis=0))
    excess = tied(eta) - tied(nudged) - 4 * block.X.shape[1]
    return excess / (block.extra["status"].sum() * len(block))


def _eventless_direction(design: Design) -> Array | None:
    """A direction that moves censored rows one way and no event, so that the loss never rises.

    That is separation in a Poisson regression of the status, which is how it is sought.
    """
    block = design.rows.whole()
    events = block.weigh(block.extra["status"]) / design.total_weight
    mean = events @ block.X / events.sum()
    spread = gram(block.X, events) - events.sum() * np.outer(mean, mean)
    if np.linalg.eigvalsh(design.root.T @ spread @ design.root)[0] > 1e-10:
        return None
    counts = Block(append_columns(block.X, np.ones((len(block), 1))), block.extra["status"])
    objective = Objective(Design(MemoryRows(counts)), PoissonLoss())
    found = maximize_likelihood(objective, np.zeros(objective.size), Controls())
    return found.direction[:-1] if isinstance(found, Separated) else None
