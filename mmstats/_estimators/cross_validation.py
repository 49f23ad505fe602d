"""Folds, and the held-out losses of a path of fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._formula.groups import check_groups_whole
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.effect_counts import is_nested
from mmstats._linalg.effects import Term
from mmstats._messages import whole_number
from mmstats._parallel import in_parallel
from mmstats._progress import progress_bar
from mmstats._typing import Array
from mmstats.errors import DataError


@dataclass(frozen=True)
class Folds:
    """``count`` folds: the given ``codes``, or drawn from the seed with ``units`` kept whole."""

    count: int
    codes: Any = None
    units: Any = None
    seed: Any = 0
    n_jobs: int = 1
    progress: bool = True


def read_folds(sample: Sample, given: Any, errors: CovarianceOptions, default: int) -> Folds:
    """A count or labels, as the user gave them. Drawn folds keep clusters whole.

    With absorbed effects they keep the levels of the first factor whole, and the clusters too if
    those levels lie within them.
    """
    if isinstance(given, str) or np.ndim(given):
        codes = sample.data.per_row(given, "folds", "labels")
        if (count := int(codes.max()) + 1) < 2:
            raise DataError("folds must have at least two distinct labels among the rows used.")
        check_groups_whole(sample.data, codes, "folds")
        return Folds(count, codes)
    count = default if given is None else whole_number("folds", given, 2)
    units, most = None, sample.design.n_rows
    if errors.groups:
        units, most = errors.groups[0], errors.n_groups[0]
    elif "groups" in sample.data.rows:
        labels, units = np.unique(sample.data.rows["groups"], return_inverse=True)
        most = labels.size
    if terms := sample.data.absorbed:
        first = Term(terms[0].codes, len(terms[0].levels))
        if units is None or not is_nested(first, units):
            units, most = first.codes, first.n_levels
        if most < 2:
            units, most = None, sample.design.n_rows
        if given is None and len(terms) > 1:
            # In a fold of one level, a crossed factor would have an effect for every row.
            count = min(count, max(most // 2, 2))
    if count > most and given is not None:
        raise ValueError(
            f"folds is {count}, but there are only {most} rows or clusters to hold out."
        )
    return Folds(min(count, most), None, units)


def balanced(strata: Array, count: int, rng: np.random.Generator) -> Array:
    """Random folds of equal size, each with its share of every stratum."""
    order = np.lexsort((rng.random(strata.size), strata))
    codes = np.empty(strata.size, dtype=np.intp)
    codes[order] = np.arange(strata.size) % count
    return codes


class HeldOut(NamedTuple):
    """A fold's mean loss at some levels, its weight, and the fit from which to go on."""

    losses: Array
    weight: float
    unconverged: int = 0
    last: Any = None


def cross_validate(
    score: Callable[[int, Array, Any], HeldOut],
    levels: Array,
    folds: Folds,
    enough: Callable[[Array, Array], bool] | None = None,
) -> tuple[Array, Array, int]:
    """The losses, a row for each fold; the folds' weights; and how many fits did not converge.

    ``score(fold, levels, last)`` fits without a fold. With ``enough``, the folds go a level at a
    time, until that says of the losses and weights so far that the rest would be wasted.
    """
    stride = 1 if enough else len(levels)
    losses, lasts, unconverged = np.zeros((folds.count, 0)), [None] * folds.count, 0
    with progress_bar("Cross-validation", None if enough else folds.count, folds.progress) as bar:
        for at in range(0, len(levels), stride):
            tasks = [(fold, levels[at : at + stride], last) for fold, last in enumerate(lasts)]
            done = []
            for each in in_parallel(score, tasks, folds.n_jobs):
                done.append(each)
                bar.advance()
            losses = np.hstack([losses, [each.losses for each in done]])
            weights, lasts = np.array([each.weight for each in done]), [each.last for each in done]
            unconverged += sum(each.unconverged for each in done)
            if enough and enough(losses, weights):
                break
    return losses, weights, unconverged
