"""Two groups of rows, and either one reweighted by a propensity score to resemble other rows."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mmstats._estimators.distributions.outcome import Distribution, Outcome
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import FEW_CLUSTERS, CovarianceOptions
from mmstats._linalg.matrix import dense, gram
from mmstats._linalg.rows import MemoryRows
from mmstats._losses.logistic import Logistic, probability
from mmstats._messages import listed, warn
from mmstats._solvers.likelihood import Separated, maximize_likelihood
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.errors import DataError, InferenceWarning

# A row with a smaller chance of being in a group has no counterpart there, or hardly one.
_NO_CHANCE, _SLIM_CHANCE = 1e-5, 0.02
# A replicate may leave this share of its weight without counterparts, as when it misses a rare row.
_MOST_UNMATCHED = 0.05
_FEW_ROWS = 20


class Groups:
    """The rows by the two levels of ``argument``, whose column is ``name``."""

    def __init__(self, sample: Sample, argument: str, name: str) -> None:
        self.sample, self.name, self.levels = sample, name, sample.data.row_levels[argument]
        self.design, self.second = sample.conditioned.design, sample.data.rows[argument] == 1
        block = self.design.rows.whole()
        self.block = replace(block, X=dense(block.X), y=sample.data.y)
        self.rows = np.flatnonzero(~self.second), np.flatnonzero(self.second)
        self.outcomes = [Outcome(self.block.take(rows)) for rows in self.rows]
        self.start = np.zeros(block.X.shape[1])

    def label(self, which: int) -> str:
        return f"{self.name} = {self.levels[which]!r}"

    def terms_along(self, directions: Array) -> str:
        """The terms that some directions of theta, a column each, move the most."""
        data, basis = self.sample.data, self.sample.conditioned.basis
        ranges = np.ptp(dense(data.X)[:, basis.kept], axis=0)
        moves = np.linalg.norm(basis.to_columns @ directions, axis=1) * ranges
        named = set(basis.kept[moves >= 0.15 * moves.max()].tolist())
        return listed([term for term, at in data.terms.items() if named.intersection(at)], 8)

    def size_notes(self) -> tuple[str, ...]:
        sizes = [outcome.size(None) for outcome in self.outcomes]
        if min(sizes) >= _FEW_ROWS - 1e-6:
            return ()
        message = (
            f"The group with {self.label(int(np.argmin(sizes)))} has only {min(sizes):.3g} rows in "
            "effect, too few for errors and intervals to be reliable."
        )
        return (warn(message, InferenceWarning),)

    def cluster_notes(self, options: CovarianceOptions) -> tuple[str, ...]:
        """Warn if one group lies in few clusters, though there are many in all."""
        if options.kind != "cluster" or min(options.n_groups) < FEW_CLUSTERS:
            return ()
        count, which = min(
            (np.unique(codes[rows]).size, which)
            for codes in options.groups
            for which, rows in enumerate(self.rows)
        )
        if 2 * count >= FEW_CLUSTERS:
            return ()
        message = (
            f"The rows with {self.label(which)} lie in only {count} of the clusters. Clustered "
            "errors then tend to be too small and tests reject too often."
        )
        return (warn(message, InferenceWarning),)


class Propensity:
    """The logit of being in the second group, under a replicate's ``weights`` or the fit's.

    The ``sources`` are the groups that it will reweight, which need a counterpart for every row.
    """

    def __init__(self, groups: Groups, weights: Array | None, sources: tuple[int, ...]) -> None:
        self._groups, self._sources, own = groups, sources, weights is None
        block = replace(groups.block, y=1.0 * groups.second)
        self._block = block = block if own else replace(block, weights=weights)
        design = groups.design.with_rows(MemoryRows(block), block.total_weight())
        self.solution = maximize_likelihood(Objective(design, Logistic()), groups.start, Controls())
        self.eta = block.X @ self.solution.theta
        separated = isinstance(self.solution, Separated)
        if own:
            groups.start = self.solution.theta
            self._check()
        elif self._share(self._chances < _NO_CHANCE) > _MOST_UNMATCHED or not (
            separated or self.solution.convergence.converged
        ):
            raise DataError("The groups of this replicate do not overlap.")

    def _share(self, rows: Array) -> float:
        return float(self._block.total(1.0 * rows) / self._block.total_weight())

    @cached_property
    def _chances(self) -> Array:
        """Each row's chance of being in a source; the less, if there are two."""
        return probability(np.min([self.eta * (2 * each - 1) for each in self._sources], axis=0))

    def _check(self) -> None:
        groups, rows = self._groups, self._chances < _NO_CHANCE
        named = groups.sample.data.table.rows_named
        if isinstance(self.solution, Separated):
            moves = np.abs(self._block.X @ self.solution.direction)
            rows = moves > 1e-4 * moves.max()
            terms = groups.terms_along(self.solution.direction[:, None])
            cause = f"0 or 1 in {named(rows)}, where {groups.name} follows from {terms}"
        elif rows.any():
            cause = f"within {_NO_CHANCE:g} of 0 or 1 in {named(rows)}"
        else:
            return
        raise DataError(
            f"The propensity score is {cause}. Those rows have no counterparts in the other group, "
            "so no reweighting can compare them. Leave them out with subset=, or merge or drop the "
            "terms that set them apart; logit() gives each row's score."
        )

    def overlap_notes(self, populations: list[Population]) -> tuple[str, ...]:
        slim = self._share(self._chances < _SLIM_CHANCE)
        kept = min(each.law.size / each.law.outcome.size(None) for each in populations)
        if slim <= 0.01 and kept >= 0.15:
            return ()
        message = (
            f"The overlap is weak: {slim:.1%} of the rows have a propensity score within "
            f"{_SLIM_CHANCE:g} of 0 or 1, and reweighting leaves a group {kept:.0%} of its rows in "
            "effect. Estimates are then biased and errors too small. Leave out the rows with "
            "extreme scores by subset=; overlap and plot_overlap() show them."
        )
        return (warn(message, InferenceWarning),)

    def pulls(self, moments: Array) -> Array:
        """Each row's influence on ``moments.T @ coefficients``."""
        moves = self._block.X @ np.linalg.solve(self._hessian, moments)
        return moves * (self._block.y - probability(self.eta))[:, None]

    @cached_property
    def _hessian(self) -> Array:
        block, chances = self._block, probability(-np.abs(self.eta))
        return gram(block.X, block.weigh(chances * (1 - chances))) / block.total_weight()


class Population:
    """One group as it is, or by a ``propensity`` made like the other one or like ``everyone``."""

    def __init__(
        self,
        groups: Groups,
        which: int,
        weights: Array | None,
        propensity: Propensity | None = None,
        everyone: bool = False,
    ) -> None:
        self.rows, outcome, tilt = groups.rows[which], groups.outcomes[which], None
        self.X, self._propensity, self._whole = outcome.block.X, propensity, groups.block
        own = outcome.block.weights if weights is None else weights[self.rows]
        if own is not None and not own.any():
            raise DataError(f"This replicate has no rows with {groups.label(which)}.")
        if propensity is not None:
            sign = 1 - 2 * which
            # A row that a replicate lacks may have any odds, so it is given even ones.
            logs = sign * propensity.eta[self.rows] * (True if own is None else own > 0)
            odds = np.exp(logs.clip(-700, 30))
            tilt = odds + everyone
            self._rates = sign * odds / tilt
        self.law = Distribution(outcome, own, tilt)

    def spread(self, influence: Array) -> Array:
        """From (its rows, k) influences within this population to those of all the rows."""
        whole, weighted = self._whole, influence * self.law.shares[:, None]
        found = np.zeros((len(whole), influence.shape[1]))
        if self._propensity is not None:
            found = self._propensity.pulls(self.X.T @ (weighted * self._rates[:, None]))
        own = 1.0 if whole.weights is None else whole.weights[self.rows, None]
        found[self.rows] += weighted * (whole.total_weight() / own)
        return found
