"""The robust start and scale of a penalized fit with absorbed effects."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._solvers.absorbed import robust_start
from mmstats._typing import Array
from mmstats.errors import DataError

_TALL = 10  # rows a column, beyond the effects, from which the start takes every column
_MOST_ROUNDS = 6
_CLIP = 1.5


def sparse_start(
    sample: AbsorbedSample, penalized: Array, seed: int | None
) -> tuple[Array, Array, float]:
    """Slopes for the user's columns, the predictor and the scale."""
    room, coefs = sample.nobs - sample.effects.rank, np.zeros(penalized.size)
    if room >= _TALL * sample.candidates.size:
        design, basis, _ = sample.conditioned
        found, eta, scale = robust_start(design.rows.whole(), sample.effects, seed)
        coefs[basis.kept] = basis.to_columns @ found
    else:
        chosen, (found, eta, scale) = _grown(sample, ~penalized, room, seed)
        coefs[chosen] = found
    if not scale:
        raise DataError("The effects and columns fit every row exactly, so there is no scale.")
    return coefs, eta, scale


def _grown(
    sample: AbsorbedSample, free: Array, room: float, seed: int | None
) -> tuple[Array, tuple[Array, Array, float]]:
    """From the free columns on, add those whose robust score passes the universal threshold."""
    block = sample.within.rows.whole()
    lengths = np.sqrt(block.total(block.X.T**2))
    chosen, threshold = free & (lengths > 0), math.sqrt(2 * math.log(max(free.size, 2)))
    for left in reversed(range(_MOST_ROUNDS)):
        start = _, eta, scale = robust_start(
            replace(block, X=block.X[:, chosen]), sample.effects, seed
        )
        pulls = sample.normal.partial_out(np.clip(block.y - eta, -_CLIP * scale, _CLIP * scale))
        noise = threshold * math.sqrt(block.total(pulls**2) / max(room, 1))
        excess = (np.abs(block.weigh(pulls) @ block.X) - noise * lengths) * ~chosen
        best = np.argsort(-excess / np.where(lengths > 0, lengths, 1.0))
        best = best[: max(int(room / 4) - chosen.sum(), 0)]
        if not (left and (excess[best] > 0).any()):
            break
        chosen[best] |= excess[best] > 0
    return chosen, start
