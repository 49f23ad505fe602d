"""Regression of a recentred influence function (Firpo, Fortin and Lemieux, 2009)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.distributions.fit import Recipe, RecipeFit, Repeat, Steps
from mmstats._estimators.distributions.outcome import Distribution, Outcome
from mmstats._estimators.distributions.regression import Regression
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.fit import Coordinates
from mmstats._inference.sandwich import sandwich
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects, Normal
from mmstats._linalg.matrix import dense, gram
from mmstats._losses.squared import Squared
from mmstats._messages import listed, warn
from mmstats._typing import Array, Matrix
from mmstats.errors import DegenerateFitWarning, InferenceWarning

_FEW_EXPECTED = 5


def weighted_inverse(X: Matrix, shares: Array, root: Array) -> tuple[Array, Array]:
    """A generalised inverse of X's mean square under other weights, and the axes that they miss.

    ``root`` whitens X under the fit's own weights.
    """
    values, axes = np.linalg.eigh(root.T @ gram(X, shares) @ root)
    axes, free = root @ axes, values > 1e-9
    return (axes[:, free] / values[free]) @ axes[:, free].T, axes[:, ~free]


@dataclass(frozen=True, kw_only=True)
class OnInfluence(Recipe):
    absorbs = True

    @property
    def fit_type(self) -> type[RecipeFit]:
        return RIFFit

    def prepared(self, sample: Sample) -> Repeat:
        (design, basis, _), intercept = sample.conditioned, sample.data.intercept
        constant = design.constant
        if intercept is not None and intercept in basis.kept:
            constant = basis.from_columns @ (basis.kept == intercept)
        elif isinstance(sample, AbsorbedSample):
            constant = 0 * constant
        absorbed = (sample.effects, sample.normal) if isinstance(sample, AbsorbedSample) else None
        outcome = Outcome(sample.design.rows.whole())
        return partial(RIFSteps, self, outcome, design, basis.to_columns, constant, absorbed)

    def named(self, sample: Sample, steps: Steps) -> Coordinates:
        found = self.conditioned_coordinates(Squared(), sample)
        return replace(found, shift=0 * found.shift)

    def cautions(self, fits: Sequence[RecipeFit]) -> tuple[str, ...]:
        if fits[0].nobs <= fits[0].df:
            return ()
        if self.q is None and _is_exact(cast(RIFFit, fits[0])):
            message = "The fit is exact: every residual is zero, so errors may be rounding alone."
            return (warn(message, DegenerateFitWarning),)
        if not fits[0].objective.design.is_uneven:
            return ()
        lone = sandwich(fits[0], CovarianceOptions("HC0", True)).notes
        return lone + _one_sided_notes(fits)


def _is_exact(fit: RIFFit) -> bool:
    return bool(np.abs(fit.resid).max() <= 1e-10 * np.abs(fit.statistics[""].influence()).max())


def _one_sided_notes(fits: Sequence[RecipeFit]) -> tuple[str, ...]:
    """A small level that lies wholly on one side of a quantile has an influence without noise."""
    sample, kept = fits[0].sample, fits[0].kept
    block = sample.design.rows.whole()
    found: list[tuple[str, float]] = []
    quantiles = [one for fit in fits if not fit.is_tied for one in fit.statistics[""].quantiles]
    counts = np.ones(len(block)) if block.counts is None else block.counts
    for column in kept if quantiles else ():
        values = dense(block.X[:, [column]])[:, 0]
        rows = np.flatnonzero(values)
        if np.ptp(values[rows]) or (size := counts[rows].sum()) < 2:
            continue
        low, high = block.y[rows].min(), block.y[rows].max()
        for each in quantiles:
            expected = size * (each.level if low > each.value else 1 - each.level)
            if (low > each.value or high < each.value) and expected < _FEW_EXPECTED:
                found.append((sample.data.columns[column], each.level))
    if not found:
        return ()
    names, levels = (dict.fromkeys(each) for each in zip(*found, strict=True))
    message = (
        f"At q = {listed(sorted(levels))}, all the few rows of {listed(names)} lie on one side of "
        "the quantile, as they can by chance. Errors and tests there miss that noise and are too "
        "small, by formula or by bootstrap. Merge small levels, or fit nearer the median."
    )
    return (warn(message, InferenceWarning),)


class RIFSteps(Steps):
    def __init__(
        self,
        recipe: Recipe,
        outcome: Outcome,
        design: Design,
        to_params: Array,
        constant: Array,
        absorbed: tuple[Effects, Normal] | None,
        weights: Array | None,
    ) -> None:
        law = Distribution(outcome, outcome.block.weights if weights is None else weights)
        X, normal = design.rows.whole().X, absorbed and absorbed[1]
        inverse, self._flat, self._root = design.inverse, design.root[:, :0], design.root
        if weights is not None:
            if absorbed:
                normal = absorbed[0].normal(weights)
                X = normal.partial_out(X.T).T
            inverse, self._flat = weighted_inverse(X, law.shares, design.root)
        self.laws, self._block, self._to_params = (
            {"": recipe.statistics(law)},
            outcome.block,
            to_params,
        )
        self.regression = Regression(self.laws[""], X, inverse, constant, normal)
        self.thetas, self.losses = self.regression.coefs, self.regression.mean_squares / 2

    def influence(self, at: int, rows: slice) -> Array:
        return self.regression.influence(at, rows)

    def lost(self, to_params: Array) -> Array:
        flat, whole = (
            np.linalg.norm(to_params @ each, axis=1) for each in (self._flat, self._root)
        )
        return np.tile(flat > 1e-6 * whole, (len(self.thetas), 1))

    @cached_property
    def squared_influences(self) -> Array:
        return self.regression.squared_influences(self._to_params, self._block.squared_weights())


@dataclass(frozen=True, kw_only=True)
class RIFFit(RecipeFit):
    steps: RIFSteps

    @property
    def rif(self) -> Array:
        return self.statistics[""].value + self.statistics[""].influence()

    @property
    def resid(self) -> Array:
        return self.steps.regression.resid(self.position)

    def absorbed_part(self) -> Array:
        X = self.sample.design.rows.whole().X
        coefs = np.zeros(X.shape[1])
        coefs[self.kept] = self.estimates
        return self.rif - self.resid - X @ coefs

    def independent_errors(self, corrected: bool) -> Array:
        """The HC0 or HC1 errors at a quantile. All levels share one pass, and no covariance."""
        squares = self.steps.squared_influences[self.position]
        errors = np.sqrt(squares / (self.nobs * (self.nobs - self.df * corrected)))
        return errors * np.nan if self.is_tied else errors
