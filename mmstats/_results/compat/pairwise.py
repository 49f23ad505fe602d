"""Tests between every two levels of a factor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmstats._formula.patsy_design import coding
from mmstats._messages import did_you_mean, listed


def _factor(result: Any, name: str) -> Any:
    """The block of the design that codes the main effect of this term or variable."""
    spec = result._record.data.spec
    if not hasattr(spec, "formula"):
        raise ValueError("Only a model with a formula has factors. Use t_test() with a matrix.")
    factors = {
        block.term: block
        for block in spec.layout.blocks
        if len(block.parts) == 1
        and block.parts[0].factor.levels is not None
        and block.parts[0].label == block.term
    }
    using = [b for b in factors.values() if name in spec.formula.variables[b.parts[0].key].names]
    if name not in factors and len(using) != 1:
        raise ValueError(
            f"{name!r} is not a factor with a term of its own. Those are: "
            f"{listed(factors) or 'none'}.{did_you_mean(name, factors)}"
        )
    return factors.get(name) or using[0]


def t_test_pairwise(
    result: Any, name: str, method: Any, alpha: float, labels: Sequence[str] | None
) -> Any:
    from statsmodels.stats.contrast import MultiCompResult, t_test_multi

    record = result._record
    if record.equations:
        raise ValueError("This fit has several equations. Use t_test(), or one quantile's result.")
    block = _factor(result, name)
    if lost := [column for column in block.names() if column not in record.names]:
        raise ValueError(f"The levels cannot all be compared: the fit left out {listed(lost)}.")
    levels = block.parts[0].factor.levels
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels must name the {len(levels)} levels {listed(levels)}.")
    names, matrix = levels if labels is None else list(labels), coding(block.parts[0])
    first, second = np.triu_indices(len(levels), 1)
    contrasts = np.zeros((first.size, len(record.names)))
    contrasts[:, [record.names.index(c) for c in block.names()]] = matrix[second] - matrix[first]
    pairs = [f"{names[b]}-{names[a]}" for a, b in zip(first, second, strict=True)]
    frame = t_test_multi(result, contrasts, method=method, alpha=alpha, contrast_names=pairs)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=block.term,
        contrast_labels=pairs,
        term_encoding_matrix=matrix,
    )
