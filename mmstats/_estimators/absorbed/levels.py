"""The effects of a fit by level, and their sum on new rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import ModelFit
from mmstats._formula import AbsorbedTerm, NewRows
from mmstats._formula.absorbed import UNSEEN
from mmstats._linalg.effects import Term
from mmstats._linalg.matrix import dense
from mmstats._messages import listed, warn
from mmstats._record.schema import FittedEffects
from mmstats._typing import Array
from mmstats.errors import DataWarning, InferenceWarning


def fitted_effects(fit: ModelFit, part: Array) -> FittedEffects:
    """``part`` is the effects' share of each fitted row's predictors."""
    sample = cast(AbsorbedSample, fit.sample)
    effects, block = sample.effects, sample.design.rows.whole()
    by_output = [effects.split(alpha) for alpha in sample.normal.solve(np.atleast_2d(part))]
    # A random move of the dropped columns and the effects, less all that the data can see of it.
    rng, coefs = np.random.default_rng(0), np.zeros(block.X.shape[1])
    for column in np.setdiff1d(sample.candidates, fit.kept):
        values = dense(block.X[:, [column]])
        coefs[column] = rng.uniform(1, 2) / (np.ptp(values) or np.abs(values).max() or 1.0)
    if coefs.any():
        design, basis, _ = sample.conditioned
        moments = block.weigh(block.X @ coefs) @ design.rows.whole().X / sample.nobs
        coefs[basis.kept] = -basis.to_columns @ design.inverse @ moments
    alpha = rng.uniform(-1, 1, effects.size) / np.concatenate([_sizes(t) for t in effects.terms])
    alpha -= sample.normal.solve(block.X @ coefs + effects.times(alpha))
    tables = tuple(np.array(each) for each in zip(*by_output, strict=True))
    parts = np.split(alpha, np.cumsum([term.size for term in effects.terms])[:-1])
    blind = (own.reshape(-1, term.width) for own, term in zip(parts, effects.terms, strict=True))
    return FittedEffects(tables, coefs, tuple(blind))


def _sizes(term: Term) -> Array:
    sizes = [1.0 if column is None else np.abs(column).max() or 1.0 for column in term.columns]
    return np.tile(sizes, term.n_levels)


def _summed(
    tables: Sequence[Array], codes: Sequence[Array], terms: Sequence[AbsorbedTerm]
) -> Array:
    total = np.zeros(1)
    for table, own, term in zip(tables, codes, terms, strict=True):
        slopes = () if term.slopes is None else term.slopes
        columns = np.array([*[np.ones(own.size)] * term.intercept, *slopes]).T
        total = total + (table[..., own.clip(0), :] * columns).sum(axis=-1)
    return total


def effects_on(fitted: FittedEffects, terms: Sequence[AbsorbedTerm], rows: NewRows) -> Array:
    """(outputs, rows): NaN, with a warning, where the data do not identify a row's prediction."""
    pairs = list(zip(rows.absorbed, terms, strict=True))
    codes = [new.codes_in(old.levels) for new, old in pairs]
    for (new, old), own in zip(pairs, codes, strict=True):
        if (unseen := np.unique(new.codes[own == UNSEEN])).size:
            warn(
                f"The fit has no effect for the levels {listed(new.levels[unseen].tolist())} of "
                f"{old.factor!r}, which were not in its rows or were dropped from them. Their "
                "predictions are NaN.",
                DataWarning,
            )
    unknown = np.min(codes, axis=0) < 0
    probe = rows.X @ fitted.blind_coefs + _summed(fitted.blind_tables, codes, rows.absorbed)
    size = 1 + np.ravel(abs(rows.X) @ np.abs(fitted.blind_coefs)) * 1e-4
    if (broken := ~unknown & (np.abs(probe) > 1e-5 * size)).any():
        warn(
            "Some values are NaN because the data do not identify them: they combine levels that "
            "no fitted rows connect, or need the coefficient of a column that was dropped.",
            InferenceWarning,
        )
    return np.where(unknown | broken, np.nan, _summed(fitted.tables, codes, rows.absorbed))
