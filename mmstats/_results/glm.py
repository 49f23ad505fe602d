"""The result of a generalized linear model."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.glm import QuasiLikelihood, null_level, pearson_squares
from mmstats._linalg.rows import Block
from mmstats._losses.base import NO_AUX
from mmstats._losses.glm import GLMLoss
from mmstats._losses.links import IDENTITY
from mmstats._messages import Unavailable, choose, strict_keywords
from mmstats._results.discrete import OVERDISPERSED, ExposureResults, event_note
from mmstats._results.fitted import linear_predictor
from mmstats._typing import Array


class GLMResults(ExposureResults):
    """A GLM, with statsmodels' measures of fit. They count ``var_weights`` at their own size."""

    _saved = (*ExposureResults._saved, "llf", "scale", "pearson_chi2", "deviance", "null_deviance")

    @property
    def family(self) -> Any:
        """The family with its link, as statsmodels' object."""
        return self.model.family

    @property
    def _loss(self) -> GLMLoss:
        return cast(GLMLoss, self._fit.objective.loss)

    @property
    def _estimator(self) -> QuasiLikelihood:
        return cast(QuasiLikelihood, self._fit.estimator)

    @property
    def _precisions(self) -> str | None:
        """What the weights are, if they divide the variance: "var_weights" or "trials"."""
        return self._record.arguments["precisions"]

    # Values for each row.

    def _per_row(self, function: Callable[[Block, Array], Array]) -> Any:
        coefs = self._coefs
        return self._labelled(
            self._rows.per_row(lambda block: function(block, linear_predictor(coefs, block)))
        )

    def _standardized(self, function: Callable[[Array, Array], Array]) -> Any:
        """Residuals of this size for each response and predictor, at their own precision."""
        weighted, mean = bool(self._precisions), self._link.mean

        def values(block: Block, eta: Array) -> Array:
            squares = function(block.y, eta) * (block.extra["weights"] if weighted else 1.0)
            return np.sign(block.y - mean(eta)) * np.sqrt(squares.clip(0))

        return self._per_row(values)

    @property
    def fittedvalues(self) -> Any:
        """The mean of each row used, as in statsmodels' GLM."""
        return self.predict()

    mu = fittedvalues

    @property
    def resid_pearson(self) -> Any:
        """The residuals over the roots of their variance functions."""
        loss = self._loss
        return self._standardized(lambda y, eta: pearson_squares(loss, y, eta))

    @property
    def resid_deviance(self) -> Any:
        """The signed square roots of each row's deviance."""
        loss = self._loss
        return self._standardized(lambda y, eta: 2 * loss.value(y, eta, NO_AUX))

    resid_dev = resid_deviance

    @property
    def resid_working(self) -> Any:
        """The residuals on the scale of the linear predictor."""
        mean, rate = self._link
        return self._per_row(lambda block, eta: (block.y - mean(eta)) / rate(eta))

    @property
    def resid_anscombe_unscaled(self) -> Any:
        """Anscombe's residuals, which are nearer to normal than the others."""
        family, mean, weighted = self.family, self._link.mean, bool(self._precisions)

        def values(block: Block, eta: Array) -> Array:
            weights = block.extra["weights"] if weighted else 1.0
            return family.resid_anscombe(block.y, mean(eta), var_weights=weights)

        return self._per_row(values)

    @property
    def resid_anscombe_scaled(self) -> Any:
        """Those over the root of `scale`."""
        return self.resid_anscombe_unscaled / math.sqrt(self.scale)

    resid_anscombe = resid_anscombe_scaled

    # Measures of fit.

    def _total(self, function: Callable[[Array, Array], Array], predictor: Any = None) -> float:
        coefs = self._coefs
        predictor = predictor or (lambda block: linear_predictor(coefs, block))
        total = self._rows.sum(lambda block: block.total(function(block.y, predictor(block))))
        return float(total) * self._estimator.weight_unit

    @cached_property
    def deviance(self) -> float:
        """Twice the log-likelihood that a perfect fit would add, at a scale of one."""
        return 2 * self.nobs * self._record.mean_loss * self._estimator.weight_unit

    @cached_property
    def pearson_chi2(self) -> float:
        """The sum of the squares of Pearson's residuals."""
        loss = self._loss
        return self._total(lambda y, eta: pearson_squares(loss, y, eta))

    @cached_property
    def scale(self) -> float:
        """The dispersion: a row's variance over its variance function."""
        rule = self._record.settings["scale"]
        if not isinstance(rule, str | None):
            return float(rule)
        if rule is None and self._loss.dispersion is not None:
            return 1.0
        if self.df_resid <= 0:
            raise Unavailable("The scale is not defined: there are no more rows than coefficients.")
        return (self.deviance if rule == "dev" else self.pearson_chi2) / self.df_resid

    @cached_property
    def _null_level(self) -> float:
        return null_level(self._estimator, self._fit.sample, self._loss)

    @property
    def _null_predictor(self) -> Callable[[Block], Array]:
        level = self._null_level

        def predictor(block: Block) -> Array:
            offset = np.zeros(len(block)) if block.offset is None else block.offset
            return (
                level + offset - block.extra.get("curves", 0.0) - block.extra.get("controls", 0.0)
            )

        return predictor

    @property
    def null(self) -> Any:
        """The mean of each row in the model without predictors."""
        mean, predictor = self._link.mean, self._null_predictor
        return self._per_row(lambda block, _: mean(predictor(block)))

    @cached_property
    def null_deviance(self) -> float:
        """The deviance without the predictors."""
        loss = self._loss
        return 2 * self._total(lambda y, eta: loss.value(y, eta, NO_AUX), self._null_predictor)

    def _likelihood(self, predictor: Callable[[Block], Array], scale: float) -> float:
        family, mean, kind = self.family, self._link.mean, self._precisions

        def total(block: Block) -> float:
            own, weights = copy.copy(family), np.ones(len(block))
            if kind == "trials":
                own.n = block.extra["weights"]
            elif kind:
                weights = block.extra["weights"]
            with np.errstate(all="ignore"):
                terms = own.loglike_obs(block.y, mean(predictor(block)), weights, scale)
            counts = block.extra.get("freq_weights", 1.0) if kind else block.weights
            return float(np.sum(terms * (1.0 if counts is None else counts)))

        if not math.isfinite(found := self._rows.sum(total)):
            raise Unavailable("This family has no finite likelihood at this fit. Use the deviance.")
        return float(found)

    @strict_keywords
    def llf_scaled(self, scale: float | None = None) -> float:
        """The log-likelihood at a given dispersion; by default `llf`.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.glm("wage ~ education", wages, family="gamma").fit().llf_scaled(0.25)
        """
        if scale is None:
            linear = self._link == IDENTITY and not self._loss.law.power
            scale = self.deviance / self.nobs if linear else self.scale
        return self._likelihood(partial(linear_predictor, self._coefs), scale)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood at `scale`; for a linear normal model, at its maximum."""
        return self.llf_scaled()

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood without the predictors, at `scale`."""
        return self._likelihood(self._null_predictor, self.scale)

    @property
    def llr(self) -> float:
        """The deviance that the predictors explain, over `scale`."""
        return (self.null_deviance - self.deviance) / self.scale

    @property
    def _sampled(self) -> bool:
        return self._record.data.weighted and not self._precisions

    def _classical_lr(self, full: float, restricted: float) -> float | None:
        found = super()._classical_lr(full, restricted)
        return found and found * self._estimator.weight_unit / self.scale

    @property
    def bic_llf(self) -> float:
        """The same as ``bic``."""
        return self.bic

    @property
    def bic_deviance(self) -> float:
        """Schwarz's criterion from the deviance."""
        return self.deviance - self.df_resid * math.log(self.nobs)

    @strict_keywords
    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Cox and Snell's pseudo-R² ("cs"), or McFadden's ("mcf").

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.glm("inlf ~ educ", mroz, family="binomial").fit().pseudo_rsquared("mcf")
        """
        if choose("kind", kind, ("cs", "mcf", "cox-snell", "mcfadden", "lr")).startswith("mcf"):
            return self.prsquared
        return -math.expm1(2 * (self.llnull - self.llf) / self.nobs)

    # Output.

    def _described(self) -> dict[str, object]:
        spec = self._record.arguments["family"]
        constants = [f" ({key} = {spec[key]:g})" for key in ("alpha", "var_power") if key in spec]
        link = spec["link"].replace("_", " ")
        link += "".join(f" ({spec[key]:g})" for key in ("link_power", "link_alpha") if key in spec)
        link += f" ({spec['link_law'][0]})" if "link_law" in spec else ""
        family = spec["family"].replace("_", " ").replace("gauss", "Gauss")
        return {"Family": family[0].upper() + family[1:] + "".join(constants), "Link": link}

    def _known(self, names: dict[str, str]) -> dict[str, object]:
        """Those of these measures that the family and the fit have."""
        if (source := getattr(self._record.data, "source", None)) is not None:
            source.foresee(*(partial(getattr, self, name) for name in names.values()))
        return {label: getattr(self, name) for label, name in names.items() if hasattr(self, name)}

    def _statistics(self) -> list[tuple[str, object]]:
        measures = {"Scale": "scale", "Deviance": "deviance", "Null deviance": "null_deviance"}
        measures |= {"Pearson chi2": "pearson_chi2", "Log-Likelihood": "llf", "AIC": "aic"}
        return [*self._described().items(), *self._known(measures).items()]

    def _table_statistics(self) -> dict[str, object]:
        return self._described() | self._known({"Deviance": "deviance", "Log-likelihood": "llf"})

    def _notes(self) -> list[str]:
        record, notes = self._record, [*event_note(self._record), *super()._notes()]
        plain = record.selection is None and self.cov_type == "nonrobust" and self.df_resid > 0
        counted = self._precisions or record.arguments["family"]["family"] != "binomial"
        if plain and counted and record.settings["scale"] is None and self.scale == 1:
            ratio = self.pearson_chi2 / self.df_resid
            notes += [
                f"The variance is about {ratio:.3g} times the model's, so these errors are too "
                'small. scale="X2" or cov_type="HC0" allows for that.'
            ] * (ratio > OVERDISPERSED)
        return notes
