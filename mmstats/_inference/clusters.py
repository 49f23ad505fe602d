"""Scores summed by cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mmstats._inference.fit import Scores
from mmstats._linalg.design import Design
from mmstats._linalg.grouping import group_sums, merged_sums
from mmstats._linalg.matrix import dense, gram, positive_inverse
from mmstats._linalg.rows import Block, Rows
from mmstats._typing import Array

# Each row's share of the curvature of the loss, up to a common factor.
Curvature = Callable[[Block], Array]
# A leverage that is only approximate is not trusted beyond this.
MOST_LEVERAGE = 0.75


def _codes(block: Block, ways: int) -> list[Array]:
    codes = [block.extra[f"cluster{way}"].astype(np.int64) for way in range(ways)]
    return [*codes, (codes[0] << 31) + codes[1]] if ways == 2 else codes


def _summed(
    rows: Rows, ways: int, values: Callable[[Block], list[Array]]
) -> list[tuple[Array, Array]]:
    def block_sums(block: Block) -> list[tuple[Array, Array]]:
        return list(map(group_sums, _codes(block, ways), values(block)))

    return rows.reduce(block_sums, merged_sums, rows.n_columns)


def cluster_scores(
    rows: Rows, scores: Scores, groups: tuple[Any, ...], curvatures: Sequence[Curvature] = ()
) -> list[Array]:
    """The weighted scores summed by cluster, for each way and, with two, for their crossing.

    ``curvatures`` has an entry for each fit whose scores stand side by side. With it, each sum is
    divided by one less the cluster's leverage in the direction that it pulls the fit: a
    one-step form of leaving the cluster out (Bell and McCaffrey, 2002).
    """
    for way, codes in enumerate(groups):
        rows = rows.with_extra(f"cluster{way}", codes)
    rows.foresee(*(partial(_curved_gram, rows, curvature) for curvature in curvatures))
    found = _summed(rows, len(groups), lambda block: [block.weigh(scores(block).T).T] * 3)
    labels, totals = zip(*found, strict=True)
    for at, curvature in enumerate(curvatures):
        own = [np.split(sums, len(curvatures), axis=1)[at] for sums in totals]
        leverages = _leverages(rows, len(groups), labels, own, curvature)
        for sums, leverage in zip(own, leverages, strict=True):
            sums /= 1 - np.minimum(leverage, MOST_LEVERAGE)
    return list(totals)


def has_own_effects(design: Design, groups: tuple[Any, ...]) -> bool:
    """Whether the columns, in any coding, span the dummy of some cluster."""
    for codes in groups:
        rows = design.rows.with_extra("cluster0", codes)

        def totals(block: Block) -> list[Array]:
            return [block.weigh(np.vstack([np.ones(len(block)), dense(block.X).T])).T]

        sums = _summed(rows, 1, totals)[0][1]
        explained = np.square(sums[:, 1:] @ design.root).sum(axis=1) / design.total_weight
        if np.any(explained > (1 - 1e-7) * sums[:, 0]):
            return True
    return False


def _curved_gram(rows: Rows, curvature: Curvature) -> Array:
    return rows.sum(lambda block: gram(block.X, block.weigh(curvature(block))))


def _leverages(
    rows: Rows, ways: int, labels: Sequence[Array], totals: list[Array], curvature: Curvature
) -> list[Array]:
    matrix = _curved_gram(rows, curvature)
    inverse = positive_inverse(matrix + np.diag(1e-13 * np.diagonal(matrix)))
    pulls = [sums[:, : rows.n_columns] @ inverse for sums in totals]

    def held(block: Block) -> list[Array]:
        X, weights = dense(block.X), block.weigh(curvature(block))
        places = map(np.searchsorted, labels, _codes(block, ways))
        moves = (np.einsum("ij,ij->i", X, pull[at]) for pull, at in zip(pulls, places, strict=True))
        return [weights * move**2 for move in moves]

    whole = (np.einsum("ij,ij->i", pull @ matrix, pull) for pull in pulls)
    shares = zip(_summed(rows, ways, held), whole, strict=True)
    return [(own / np.maximum(total, 1e-300))[:, None] for (_, own), total in shares]
