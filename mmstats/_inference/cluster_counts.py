"""Warnings that clusters are few, by their count or in effect."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._inference.covariance import CovarianceOptions, few_clusters_note
from mmstats._inference.fit import Fit
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, sample_positions
from mmstats._messages import listed, warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_SAMPLE, _MOST_PARAMS = 5000, 50
# Driscoll and Kraay's intervals cover 88% on 50 periods, and 93% on 200.
_FEW_PERIODS = 100
# A normal regressor that is constant in clusters leaves a third of them in effect, by chance less.
_FEW_IN_EFFECT, _LEAST_SHARE = (3.0, 8.0), 1 / 8


def cluster_notes(
    fit: Fit, options: CovarianceOptions, judged: Callable[[], Array], remedy: str
) -> tuple[str, ...]:
    """``judged`` gives the positions of the params whose tests are of interest."""
    if options.kind == "hac-groupsum" and options.n_groups[0] < _FEW_PERIODS:
        message = (
            f"There are only {options.n_groups[0]} periods. With fewer than {_FEW_PERIODS}, "
            "Driscoll and Kraay's errors tend to be too small and tests reject too often."
        )
        return (warn(message, InferenceWarning),)
    if options.kind != "cluster":
        return ()
    loss, design = fit.objective.loss, fit.objective.design
    if notes := few_clusters_note(*options.n_groups, remedy=remedy):
        return notes
    if not (design.rows.in_memory and fit.theta.size and 0 < (at := judged()).size <= _MOST_PARAMS):
        return ()
    rows = dense(fit.coordinates.matrix[at])[:, : design.n_columns]
    pulls, block = design.root @ (rows @ design.root).T, design.rows.whole()
    for codes, count in zip(options.groups, options.n_groups, strict=True):
        least, suspects = np.clip(_LEAST_SHARE * count, *_FEW_IN_EFFECT), np.arange(at.size)
        if len(block) > 2 * _SAMPLE:
            some = sample_positions(len(block), _SAMPLE)
            rough = _in_effect(block.take(some), codes[some], pulls, loss.separable)
            suspects = np.flatnonzero(rough < 1.5 * least)
        found = _in_effect(block, codes, pulls[:, suspects], loss.separable)
        few = suspects[found < least]
        if 0 < few.size < count / 2:  # More are the clusters' own dummies.
            names = listed(fit.coordinates.names[each] for each in at[few])
            message = (
                f"There are only {found.min():.1f} clusters in effect, of {count:,}, behind "
                f"{names}, as when one is huge or few are treated. Clustered errors then tend to "
                f"be too small and tests reject too often.{remedy}"
            )
            return (warn(message, InferenceWarning),)
    return ()


def _in_effect(block: Block, codes: Array, pulls: Array, has_level: bool) -> Array:
    """The count of equal clusters whose shares of each estimate's variance are as concentrated.

    This is Carter, Schnepel and Steigerwald's (2017) measure, for independent rows.
    """
    if not pulls.size:
        return np.zeros(0)
    moves, weights = np.ascontiguousarray((block.X @ pulls).T), block.squared_weights()
    if not has_level:
        moves -= block.total(moves)[:, None] / block.total_weight()
    moves *= moves if weights is None else moves * weights
    shares = np.array([np.bincount(codes, each) for each in moves])
    squares = np.einsum("kg,kg->k", shares, shares)
    return np.where(squares > 0, shares.sum(axis=1) ** 2 / np.maximum(squares, 1e-300), np.inf)
