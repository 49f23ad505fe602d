"""Coefficients in a coding of the factors that has no reference level (Yun, 2005)."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mmstats._formula import ModelData
from mmstats._formula.layout import Layout, Part
from mmstats._typing import Array


class Coding(NamedTuple):
    """``matrix`` takes the kept columns' coefficients to new ones, each of one of the ``terms``."""

    matrix: Array
    terms: list[str]
    # Whether some factor had to keep its reference level.
    has_reference: bool


def centred_coding(data: ModelData, kept: Array) -> Coding:
    """Each factor's effects sum to zero over its levels; their mean joins the term below it."""
    layout, has_reference = getattr(data.spec, "layout", None), False
    if layout is not None:
        matrix, terms = _centred(layout)
        columns = kept if layout.kept is None else np.array(layout.kept)[kept]
        has_reference = any(
            0 < np.isin(range(each.start, each.start + each.width), columns).sum() < each.width
            and any(part.factor.levels is not None for part in each.parts)
            for each in layout.blocks
        )
        if np.count_nonzero(used := matrix[:, columns].any(axis=1)) == kept.size:
            names = [terms[at] for at in np.flatnonzero(used)]
            return Coding(matrix[np.ix_(used, columns)], names, has_reference)
    owners = {column: term for term, columns in data.terms.items() for column in columns}
    return Coding(np.eye(kept.size), [owners[column] for column in kept], layout is not None)


def _centred(layout: Layout) -> tuple[Array, list[str]]:
    """A product of columns is a sum over the sets of its factors that are centred, not averaged."""
    found: dict[frozenset[Any], tuple[str, Array]] = {}
    for block in (each for each in layout.blocks if each.width):
        for choice in product(*map(_pieces, reversed(block.parts))):
            matrix: Array = np.ones((1, 1))
            for _, piece in choice:
                matrix = np.kron(matrix, piece)
            # Terms may name the same variables in different orders.
            sizes = {key: len(piece) for key, piece in choice if key is not None}
            order = np.argsort([str(key) for key in sizes]).tolist()
            matrix = matrix.reshape(*sizes.values(), block.width).transpose(*order, len(sizes))
            matrix = matrix.reshape(-1, block.width)
            empty = block.term if sizes else "Intercept", np.zeros((len(matrix), layout.width))
            rows = found.setdefault(frozenset(sizes), empty)[1]
            rows[:, block.start : block.start + block.width] = matrix
    terms = [term for term, rows in found.values() for _ in rows]
    return np.vstack([rows for _, rows in found.values()]), terms


def _pieces(part: Part) -> list[tuple[Any, Array]]:
    """A variable's columns as multiples of one, and of its centred dummies or its numbers."""
    factor = part.factor
    if factor.levels is None:
        return [(part.key, np.eye(part.width))]
    if factor.contrasts is not None:
        by_level = factor.contrasts[part.full].matrix
    else:
        by_level = np.delete(np.eye(len(factor.levels)), [] if part.full else factor.reference, 1)
    return [(None, by_level.mean(axis=0, keepdims=True)), (part.key, by_level[1:] - by_level[0])]
