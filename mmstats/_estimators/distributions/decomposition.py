"""A gap between two groups: Oaxaca and Blinder's split at the mean, and else that of Firpo, Fortin
and Lemieux (2018), which reweights the reference group and regresses influence functions.

A quantity is an array whose first row is its value. Any later rows are its derivatives: each row's
influence, or in a replicate its change along a direction that the replicate does not identify.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from mmstats._estimators.distributions.coding import centred_coding
from mmstats._estimators.distributions.comparison import Compared, Comparison
from mmstats._estimators.distributions.fit import RecipeFit, Repeat, Steps
from mmstats._estimators.distributions.groups import Groups, Population
from mmstats._estimators.distributions.outcome import Distribution, Outcome
from mmstats._estimators.distributions.regression import Regression
from mmstats._estimators.distributions.rif import weighted_inverse
from mmstats._estimators.distributions.statistics import Mean, Statistic
from mmstats._estimators.sample import Sample
from mmstats._inference.fit import Coordinates
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import DataError, InferenceWarning

TOTALS = ("gap", "explained", "unexplained")
# What the regressions leave of the explained part, and of the unexplained.
REMAINDERS = ("Specification error", "Reweighting error")


@dataclass(frozen=True, kw_only=True)
class ByGroup(Comparison):
    """``reference`` is the position of a level, or None for the coefficients of both pooled."""

    detail: bool = False
    reference: int | None = field(repr=False)

    def prepared(self, sample: Sample) -> Repeat:
        return partial(GapSteps, self, Groups(sample, "by", self.name), Terms(sample))

    def named(self, sample: Sample, steps: Steps) -> Coordinates:
        # With factors alone, some parts are zero by construction, and rounding must earn no stars.
        spread = min(np.abs(each.influence()).mean() for each in next(iter(steps.laws.values())))
        return replace(super().named(sample, steps), noise=1e-7 * spread)

    def cautions(self, fits: Sequence[RecipeFit]) -> tuple[str, ...]:
        steps = cast(GapSteps, fits[0].steps)
        notes = super().cautions(fits) + steps.lone_row_notes()
        if not steps.terms.has_reference:
            return notes
        message = (
            "Some columns of a factor were dropped, so the split by term depends on its reference "
            "level. The gap and its two parts do not. Merge levels so that no column is dropped."
        )
        return (*notes, warn(message, InferenceWarning))


class Terms:
    """From the conditioned columns to the terms, in a coding that has no reference levels."""

    def __init__(self, sample: Sample) -> None:
        basis = sample.conditioned.basis
        matrix, terms, self.has_reference = centred_coding(sample.data, basis.kept)
        self.names = list(dict.fromkeys(terms))
        self._of_coefs = (matrix @ basis.to_columns).T
        self._of_means = basis.from_columns @ np.linalg.inv(matrix)
        self._members = 1.0 * np.equal.outer(np.array(terms, object), np.array(self.names, object))
        self.varies = np.ones(len(self.names), dtype=bool)
        if (intercept := sample.data.intercept) is not None:
            self.varies = np.array(self.names) != sample.data.columns[intercept]
        self.varies &= np.array(self.names) != "Intercept"

    def products(self, means: Array, coefs: Array) -> Array:
        """Each term's sum of mean times coefficient."""
        means, coefs = means @ self._of_means, coefs @ self._of_coefs
        found = means * coefs[0]
        found[1:] += means[0] * coefs[1:]
        return found @ self._members


class _Side:
    """A population with its statistics, the means of its columns and its regression on them."""

    def __init__(self, population: Population, statistics: list[Statistic], groups: Groups) -> None:
        self.population, self.statistics, self._design = population, statistics, groups.design

    @cached_property
    def inverse_and_flat(self) -> tuple[Array, Array]:
        return weighted_inverse(self.population.X, self.population.law.shares, self._design.root)

    @cached_property
    def regression(self) -> Regression:
        X, inverse = self.population.X, self.inverse_and_flat[0]
        return Regression(self.statistics, X, inverse, self._design.constant)

    def value(self, at: int, influences: bool) -> Array:
        own = self.statistics[at]
        moves = self.population.spread(own.influence()[:, None]) if influences else [[0.0]]
        return np.vstack([own.value, moves])

    def means(self, influences: bool) -> Array:
        means = self.population.law.shares @ self.population.X
        moves = self.population.spread(self.population.X - means) if influences else 0 * means
        return np.vstack([means, moves])

    def coefs(self, at: int, influences: bool, seed: int) -> Array:
        if influences:
            moves = self.population.spread(self.regression.influence(at))
        else:
            moves = _any_mix(self.inverse_and_flat[1], seed)
        return np.vstack([self.regression.coefs[at], moves])


def _any_mix(axes: Array, seed: int) -> Array:
    """A direction among the axes. Each regression has its own seed, so that none cancel."""
    return axes @ np.sin((seed + 1) * np.arange(1, axes.shape[1] + 1))


class GapSteps(Compared):
    """Its populations are the reference, the other group, and any counterfactual."""

    def __init__(
        self, recipe: ByGroup, groups: Groups, terms: Terms, weights: Array | None
    ) -> None:
        self.groups, self.terms, self._recipe, self._weights = groups, terms, recipe, weights
        order = (first := recipe.reference or 0), 1 - first
        self.populations = [Population(groups, which, weights) for which in order]
        where = [f" with {groups.label(which)}" for which in order]
        count, self.is_reweighted = np.size(recipe.q), recipe.statistic != "mean"
        self._sides = [_Side(p, recipe.statistics(p.law), groups) for p in self.populations]
        if weights is None:
            self._check_ranks(order)
        if self.is_reweighted:
            population = Population(groups, first, weights, self.reweight(weights, (first,), count))
            self.populations.append(population)
            self._sides.append(_Side(population, recipe.statistics(population.law), groups))
            where.append(" of the reweighted group")
        else:
            self.losses = (
                np.mean([side.regression.mean_squares for side in self._sides], axis=0) / 2
            )
        self.laws = {words: side.statistics for words, side in zip(where, self._sides, strict=True)}
        self.names = TOTALS + (self._split_names() if recipe.detail else ())
        self.thetas, self._unidentified = np.swapaxes(
            [self._theta(k, False) for k in range(count)], 0, 1
        )
        self._influences: dict[int, Array] = {}

    def _check_ranks(self, order: tuple[int, int]) -> None:
        for which, side in zip(order, self._sides, strict=True):
            if (flat := side.inverse_and_flat[1]).size:
                raise DataError(
                    f"The rows with {self.groups.label(which)} do not determine the coefficients "
                    f"of {self.groups.terms_along(flat)}: they lack a level, a column is constant "
                    "among them, or they are too few. The groups cannot be compared there. Merge "
                    "levels, drop the term, or leave out the rows that have no counterparts."
                )

    def lone_row_notes(self) -> tuple[str, ...]:
        notes = []
        for words, side in list(zip(self.laws, self._sides, strict=True))[:2]:
            X, law = side.population.X, side.population.law
            pulls, counts = X @ side.inverse_and_flat[0], law.outcome.block.counts
            leverage = (
                np.einsum("ij,ij->i", pulls, X) * law.shares / (1 if counts is None else counts)
            )
            if (lone := leverage > 1 - 1e-7).any():
                message = (
                    f"A single row{words} decides a coefficient of "
                    f"{self.groups.terms_along(pulls[lone].T)}, as when a level is seen once. No "
                    "error can see its noise, so those that rest on it are too small. Merge levels."
                )
                notes.append(warn(message, InferenceWarning))
        return tuple(notes)

    def _split_names(self) -> tuple[str, ...]:
        every = self.terms.names
        varying = [name for name, varies in zip(every, self.terms.varies, strict=True) if varies]
        return tuple(
            f"{part}[{name}]"
            for part, names, rest in zip(TOTALS[1:], (varying, every), REMAINDERS, strict=True)
            for name in names + [rest] * self.is_reweighted
        )

    def _totals(self, at: int, influences: bool) -> tuple[Array, Array]:
        """The explained and the unexplained part, by reweighting."""
        reference, other, between = (side.value(at, influences) for side in self._sides)
        return between - reference, other - between

    def _pooled(self, influences: bool) -> Array:
        """The coefficients of one regression of both groups, with a dummy for the second."""
        block, design = self.groups.block, self.groups.design
        law = Distribution(
            Outcome(block), block.weights if self._weights is None else self._weights
        )
        X, root = np.column_stack([block.X, self.groups.second]), [design.root, np.eye(1)]
        inverse, flat = weighted_inverse(X, law.shares, dense(block_diagonal(root)))
        regression = Regression([Mean(law)], X, inverse, np.append(design.constant, 0.0))
        moves = regression.influence(0) if influences else _any_mix(flat, 2)
        return np.vstack([regression.coefs[0], moves])[:, :-1]

    def split(self, at: int, influences: bool = False) -> tuple[Array, Array]:
        """The two parts by term, each followed by its remainder if there is a counterfactual."""
        means = [side.means(influences) for side in self._sides]
        coefs = [side.coefs(at, influences, seed) for seed, side in enumerate(self._sides)]
        products = self.terms.products
        if not self.is_reweighted:
            common = self._pooled(influences) if self._recipe.reference is None else coefs[0]
            explained = products(means[1] - means[0], common) * self.terms.varies
            return explained, products(means[1], coefs[1] - common) + products(
                means[0], common - coefs[0]
            )
        explained = products(means[2] - means[0], coefs[0]) * self.terms.varies
        parts = explained, products(means[1], coefs[1] - coefs[2])
        explained, unexplained = (
            np.hstack([part, total - part.sum(axis=1, keepdims=True)])
            for part, total in zip(parts, self._totals(at, influences), strict=True)
        )
        return explained, unexplained

    def _theta(self, at: int, influences: bool) -> Array:
        detail = self._recipe.detail
        parts = [*self.split(at, influences)] if detail or not self.is_reweighted else []
        if self.is_reweighted:
            explained, unexplained = self._totals(at, influences)
        else:
            explained = parts[0].sum(axis=1, keepdims=True)
            reference, other = (side.value(at, influences) for side in self._sides)
            unexplained = other - reference - explained
        totals = [explained + unexplained, explained, unexplained]
        if not detail:
            return np.hstack(totals)
        return np.hstack(
            [*totals, np.delete(parts[0], np.flatnonzero(~self.terms.varies), 1), parts[1]]
        )

    def influence(self, at: int, rows: slice) -> Array:
        if at not in self._influences:
            self._influences[at] = self._theta(at, True)[1:]
        return self._influences[at][rows]

    def graininess(self, at: int) -> Array:
        # Where the groups are alike, little else is left in the specification error.
        steps = [1 / (q.law.size * q.density) for q in self._sides[-1].statistics[at].quantiles]
        return np.square(steps).sum() * (np.array(self.names) == f"{TOTALS[1]}[{REMAINDERS[0]}]")

    def lost(self, to_params: Array) -> Array:
        return np.abs(self._unidentified) > 1e-6
