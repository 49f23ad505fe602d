"""What the models that maximize a likelihood share: the solver and the check for separation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions, sandwich
from mmstats._inference.fit import Fit
from mmstats._inference.separation import separation_note
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._models.base import Model
from mmstats._solvers.likelihood import Separated, maximize_likelihood
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_smooth
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

# statsmodels' switches for what its optimizer prints and keeps. They change no estimate.
_SWITCHES = ("disp", "full_output", "retall", "skip_hessian", "warn_convergence")


def without_switches(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _SWITCHES}


class LikelihoodModel(Model):
    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return maximize_likelihood(objective, start, controls)

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        if not isinstance(fit.solution, Separated):
            return super()._diagnose(fit)
        coordinates, kept = fit.coordinates, self._conditioned[1].kept
        direction = coordinates.matrix @ fit.solution.direction
        return fit, (separation_note(self._design.rows, kept, coordinates.names, direction),)

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if not isinstance(fit.solution, Separated):
            return sandwich(fit, options)
        return _separated_covariance(fit, options)


def _separated_covariance(fit: Fit, options: CovarianceOptions) -> Covariance:
    """Vast errors for the estimates that diverge, and the usual ones for the others.

    Scores vanish on separated rows, so a sandwich alone would make the former look precise.
    """
    root = fit.objective.whitener()
    shares, axes = np.linalg.eigh(root.T @ fit.objective.hessian(fit.theta) @ root)
    unit = fit.objective.loss.unit(np.zeros(0))
    flat = shares * fit.objective.design.n_rows < 1e-5 * unit
    back = np.linalg.solve(root.T, axes)
    found = sandwich(fit, options, (back * np.where(flat, unit, shares)) @ back.T)
    loose = root @ axes[:, flat]
    return replace(found, matrix=found.matrix + 1e8 * loose @ loose.T / fit.nobs, hessian=None)


class DiscreteModel(LikelihoodModel):
    def fit(
        self,
        start_params: Any = None,
        method: str = "auto",
        maxiter: int | None = None,
        full_output: Any = True,
        disp: Any = False,
        **options: Any,
    ) -> Any:
        """Maximize the likelihood.

        ``method`` is "auto", "mm" (one factorization), "irls" or "newton". ``cov_type`` is
        "nonrobust" (the default; "HC0" with ``weights``), "HC0" to "HC3", "cluster" or "HAC".
        ``full_output`` and ``disp`` are accepted for statsmodels' sake, and nothing is printed.
        """
        given = {"start_params": start_params, "method": method, "maxiter": maxiter}
        return self._fit({}, given | without_switches(options))

    def _constants(self, design: Design) -> Array:
        """The estimates of a model with intercepts alone, or values near them."""
        raise NotImplementedError

    def _start(self, objective: Objective, **own: Any) -> Array:
        return np.outer(self._constants(objective.design), objective.design.constant).ravel()

    def _null_loss(self) -> float:
        """The mean loss with intercepts alone."""
        design = Design(self._design.rows.transformed(_ones), self._design.total_weight)
        design.gram = np.ones((1, 1))
        start = self._constants(design)
        return minimize_smooth(Objective(design, self._loss()), start, Controls("newton")).value


def _ones(block: Block) -> Block:
    return replace(block, X=np.ones((len(block), 1)))
