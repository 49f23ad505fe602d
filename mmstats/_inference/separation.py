"""Naming the columns whose estimates run to infinity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, Rows
from mmstats._messages import listed, warn
from mmstats._typing import Array
from mmstats.errors import SeparationWarning

# A column is named if it moves the predictor this share as far as the one that moves it most.
_NAMED_SHARE = 0.15


def _extremes(block: Block) -> Array:
    if len(block) == 0:
        return np.zeros((0, block.X.shape[1]))
    return np.array([dense(block.X.min(axis=0)).ravel(), dense(block.X.max(axis=0)).ravel()])


def separation_note(rows: Rows, kept: Array, names: Sequence[str], direction: Array) -> str:
    """Warn of separation along ``direction``, which has an entry for each of ``names``."""
    ranges = np.ptp(np.vstack(rows.map(_extremes)), axis=0)[kept]
    # A constant has no range, and is named only when nothing else moves.
    moves = (
        np.abs(direction).reshape(-1, kept.size) * np.maximum(ranges, 1e-6 * (ranges == 0))
    ).ravel()
    order = np.argsort(-moves, kind="stable")
    culprits = [names[at] for at in order if moves[at] >= _NAMED_SHARE * moves.max()]
    message = (
        f"Separation: the outcome of some rows is determined by {listed(culprits, 8)}, so the fit "
        "improves for ever as those coefficients grow, and no finite estimate exists. Their values "
        "and errors mean nothing. Drop or merge those terms, or use a penalty such as "
        'fit_regularized("ridge").'
    )
    return warn(message, SeparationWarning)
