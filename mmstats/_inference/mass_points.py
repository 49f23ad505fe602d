"""Quantiles inside a mass point of the response, where no density gives them an error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mmstats._inference import density
from mmstats._inference.covariance import Covariance
from mmstats._inference.fit import Fit
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import block_diagonal, gram, squared_row_norms
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.check import Check
from mmstats._messages import listed, warn
from mmstats._solvers.objective import Objective
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

# Ties this many standard deviations wide make one step of y a "significant" difference.
_WIDE = 3.0


def mass_points(fits: Sequence[Fit]) -> Covariance | None:
    """A mask for the fits' joint covariance (see `Covariance.masked`); None if none is needed."""
    fits[0].objective.design.rows.foresee(*(partial(_held_axes, fit) for fit in fits[1:]))
    found = [_held_axes(fit) for fit in fits]
    if not any(found):
        return None
    roots = [fit.objective.whitener() for fit in fits]
    held, free, notes = zip(
        *(each or (root[:, :0], root, "") for each, root in zip(found, roots, strict=True)),
        strict=True,
    )
    blocks = [np.full((len(each),) * 2, 0.0 if each.size else np.nan) for each in free]
    return Covariance(
        block_diagonal(blocks),
        notes=tuple(warn(note, InferenceWarning) for note in notes if note),
        axes=(block_diagonal(list(held)), block_diagonal(list(free))),
    )


def _counts(block: Block) -> Array:
    return np.ones(len(block)) if block.counts is None else block.counts


def _exact(fit: Fit) -> Fit | None:
    """The exact fit behind a smoothed one, which lies beside a mass point and not on it."""
    design, levels = fit.objective.design, density.levels_of(fit)
    block = design.rows.sample(20_000)
    commonest = np.bincount(np.unique(block.y, return_inverse=True)[1], _counts(block)).max()
    if commonest < max(4, np.sqrt(_counts(block).sum() * (levels * (1 - levels)).min())):
        return None
    if fit.curve_df:
        block = replace(block, offset=None)
    objective = Objective(Design(MemoryRows(block)), Check(levels))
    try:
        solution = fit.solve(objective, fit.theta)
    except np.linalg.LinAlgError:  # the sample lacks a level
        return None
    return Fit(objective, solution, fit.coordinates, fit.solve)


def _held_axes(fit: Fit) -> tuple[Array, Array, str] | None:
    """The axes of theta that tied rows hold in place, those that are left, and a note."""
    exact = _exact(fit) if fit.objective.loss.smooth else fit
    if exact is None:
        return None
    objective, residuals, curve_df = exact.objective, density.residuals_of(exact), exact.curve_df
    design, levels = objective.design, density.levels_of(fit)
    sample = design.rows.sample(100_000)
    # Any exact fit passes through a row for each coefficient.
    usual = (objective.size + curve_df) * len(sample) / design.n_rows
    if ((residuals(sample) == 0) @ _counts(sample)).sum() <= usual:
        return None
    # A sample often holds more than its share of them by chance.
    if design.rows.in_memory and len(sample) < design.n_rows:
        on_plane = design.rows.sum(lambda block: (residuals(block) == 0) @ _counts(block))
        if on_plane.sum() <= objective.size + curve_df:
            return None

    def roots(chosen: Any) -> list[Array]:
        """For each level, W with xᵀWWᵀx the leverage of x among the chosen rows."""
        grams = design.rows.sum(
            lambda block: tuple(gram(block.X, each * _counts(block)) for each in chosen(block))
        )
        return [density.split_axes(design.root, each)[0] for each in grams]

    among = [partial(roots, each) for each in (lambda b: residuals(b) == 0, lambda _: [1.0])]
    design.rows.foresee(*among)
    n_tied = design.rows.sum(lambda block: (residuals(block) == 0) @ _counts(block))
    spare = 1 - curve_df / np.maximum(n_tied, 1)
    tied, (everyone,) = (each() for each in among)

    def wide(block: Block) -> Array:
        """One over a row's leverage is the size of its cell: among all rows, or the tied ones."""
        cell, *ties = (
            1 / np.maximum(squared_row_norms(block.X, root), 1e-300) for root in (everyone, *tied)
        )
        extra = np.array(ties) * spare[:, None] - 1 + 1e-6
        many = extra >= np.maximum(_WIDE * np.sqrt(np.outer(levels * (1 - levels), cell)), 3)
        whole = (extra >= 1) & (extra + 1 >= cell)
        return (many | whole) & (residuals(block) == 0) & (cell < 1e299)

    cores = design.rows.sum(lambda block: tuple(gram(block.X, 1.0 * each) for each in wide(block)))
    if not any(core.any() for core in cores):
        return None
    reach = []
    for root, core in zip(tied, cores, strict=True):
        shares, axes = np.linalg.eigh(root.T @ core @ root)
        reach.append(root @ axes * np.sqrt(shares.clip(0)))

    def massed(block: Block) -> Array:
        """Those rows, and the tied ones that share a coefficient with them."""
        links = np.array([squared_row_norms(block.X, root) for root in reach])
        own = np.array([squared_row_norms(block.X, root) for root in tied])
        return 1.0 * ((links > 1e-10 * own) & (residuals(block) == 0))

    spanned = density.weighted_hessian(objective, massed)
    held, free = density.split_axes(objective.whitener(), spanned)
    held /= np.linalg.norm(np.linalg.solve(objective.whitener(), held), axis=0)
    count = design.rows.sum(lambda block: massed(block).max(axis=0) @ _counts(block))
    values = design.rows.map(lambda block: np.unique(block.y[massed(block).any(axis=0)])[:50])
    at = levels[[core.any() for core in cores]]
    return held, free, _note(fit, at, np.concatenate(values), count / exact.nobs, (held, free))


def _note(fit: Fit, levels: Array, values: Array, share: float, axes: tuple[Array, Array]) -> str:
    coordinates = fit.coordinates
    # A response far from zero was centred, and the centre is the shift of the intercept.
    values = np.unique(values) + coordinates.shift[np.abs(coordinates.shift).argmax()]
    where = ", ".join(f"{value:.10g}" for value in values[:4]) + ", ..." * (values.size > 4)
    lost = "the estimates have"
    if axes[1].size:
        names = [name for name in coordinates.names if name]
        held = Covariance(np.zeros(0), axes=axes).holds(coordinates.matrix)[: len(names)]
        lost = "the quantile of those rows has"
        if held.any():
            lost = f"{listed(np.array(names)[held])} {'has' if held.sum() == 1 else 'have'}"
    return (
        f"At q = {', '.join(f'{q:g}' for q in levels)} the quantile lies in a mass point of the "
        f"response, at {where} ({share:.1%} of the rows). The density is not defined there, so "
        f"{lost} no standard errors or tests, by formula or by bootstrap. Fit a quantile outside "
        "the mass point, model its probability with logit(), or jitter a discrete response. If it "
        "is a limit at which the response is censored, use censored_quantreg()."
    )
