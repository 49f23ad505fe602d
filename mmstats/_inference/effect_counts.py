"""How many parameters absorbed effects count for, by the conventions of fixest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmstats._linalg.effects import Effects, Term
from mmstats._linalg.effects.term import Basis
from mmstats._typing import Array


def is_nested(term: Term, groups: Array) -> bool:
    """Whether each level lies within one cluster."""
    if not isinstance(groups, np.ndarray):  # On Dask, the codes find it out in a pass.
        return groups.holds(term)
    cluster = np.empty(term.n_levels, groups.dtype)
    cluster[term.codes] = groups
    return bool(np.array_equal(term.spread(cluster), groups))


def count_effects(effects: Effects, ways: Sequence[Array] = ()) -> int:
    """The free intercepts, and each varying slope that its level can estimate.

    The intercepts of a factor that is nested in some way of clustering count as one constant.
    """
    levelled = [term for term in effects.terms if term.intercept]
    counted = [term for term in levelled if not any(is_nested(term, each) for each in ways)]
    sloped = [term for term in effects.terms if term.slopes is not None]
    if not sloped and len(counted) == len(levelled):
        return effects.rank
    slopes = sum(
        int(np.count_nonzero(Basis(term, None).mass)) - term.n_levels * term.intercept
        for term in sloped
    )
    if not counted:
        return slopes + bool(levelled)
    return slopes + Effects(replace(term, slopes=None) for term in counted).rank
