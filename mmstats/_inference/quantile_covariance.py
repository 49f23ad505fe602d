"""Covariances of quantile fits: one level, several at once, and composite."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from mmstats._inference import density
from mmstats._inference.clusters import Curvature, has_own_effects
from mmstats._inference.covariance import (
    CORRECTED,
    DEPENDENT,
    NEIGHBOURLY,
    Covariance,
    CovarianceOptions,
    repaired,
    undefined,
)
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.influence import Influence
from mmstats._inference.mass_points import mass_points
from mmstats._inference.small_sample import corrected_sandwich
from mmstats._inference.vertices import central
from mmstats._linalg.matrix import block_diagonal, dense, gram, positive_inverse
from mmstats._linalg.rows import Block
from mmstats._losses.check import Check
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

QUANTILE_COVARIANCES = ("nid", "iid", "kernel", "cluster", "CR3", "HAC", *NEIGHBOURLY)
_NEAR_SHARE = 2 / 3
# Given levels and a fit near each, the thetas of the same estimator at those levels.
Neighbours = Callable[[Array, Sequence[Fit]], Array]


def _check(fit: Fit) -> Check:
    return cast(Check, fit.objective.loss)


def _squared_gram(fit: Fit) -> Array:
    design = fit.objective.design
    if design.rows.sample(100_000).weights is None:
        return design.gram
    return design.rows.sum(lambda block: gram(block.X, block.squared_weights())) / fit.nobs


def _iid_hessian(fit: Fit) -> Array | None:
    sparsities = density.sparsities(fit)
    if sparsities is None:
        return None
    return density.weighted_hessian(
        fit.objective, lambda block: density.own_weights(block) / sparsities[:, None]
    )


def _is_crowded(fit: Fit) -> bool:
    """Whether the fits at q ± h have too few rows between them for each coefficient.

    Below this bound, which was set by simulation, "nid" intervals cover 90% or less.
    """
    levels, size = density.levels_of(fit), fit.objective.size
    between = 2 * density.half_window(levels[0], fit.nobs) * fit.nobs
    return levels.size == 1 and between < 1.5 * size * np.sqrt(max(size - 6, 0))


def _hessians(fits: Sequence[Fit], kind: str, neighbours: Neighbours) -> list[Array | None]:
    if kind == "iid":
        return [_iid_hessian(fit) for fit in fits]
    if kind == "kernel":
        return [density.kernel_hessian(fit) for fit in fits]
    if _check(fits[0]).n_levels > 1:
        return [density.window_hessian(fits[0])]
    found: list[Array | None] = [None] * len(fits)
    if roomy := [at for at, fit in enumerate(fits) if not _is_crowded(fit)]:
        near = [fits[at] for at in roomy]
        levels = np.array([_check(fit).levels[0] for fit in near])
        h = np.array([density.half_window(q, fits[0].nobs) for q in levels])
        both = neighbours(np.concatenate([levels - h, levels + h]), near * 2)
        lower, upper = both[: h.size], both[h.size :]
        # "nid" stays as R defines it.
        works = [
            partial(density.difference_hessian, *each, steady=kind != "nid")
            for each in zip(near, lower, upper, h, strict=True)
        ]
        near[0].objective.design.rows.foresee(*works[1:])
        for at, work in zip(roomy, works, strict=True):
            found[at] = work()
    return found


def quantile_covariance(
    fits: Sequence[Fit], options: CovarianceOptions, neighbours: Neighbours
) -> Covariance:
    """The joint covariance of the fits' thetas, one after another; NaN for those that have none."""
    size, n, kind = fits[0].objective.size, fits[0].nobs, options.kind
    if n <= size:
        return undefined(size * len(fits), "there are no more rows than coefficients.")
    fits[0].objective.design.rows.foresee(
        partial(_hessians, fits, kind, neighbours), partial(_meat, fits, options)
    )
    mask = mass_points(fits)
    live = [
        at for at in range(len(fits)) if not (mask and np.isnan(mask.matrix[at * size, at * size]))
    ]
    if mask and not live:
        return mask
    fits = list(fits)
    if kind != "nid" or _check(fits[0]).n_levels > 1:
        fits = [central(fit) if at in live else fit for at, fit in enumerate(fits)]
    hessians, replaced = {}, []
    notes: tuple[str, ...] = ()
    for at, hessian in zip(
        live, _hessians([fits[at] for at in live], kind, neighbours), strict=True
    ):
        if substituted := hessian is None and kind != "kernel":
            hessian = density.kernel_hessian(central(fits[at]))
        if hessian is None:
            reason = (
                f"at q = {_named([fits[at]])} the residuals near the fit are all zero, or too few."
            )
            notes += undefined(0, reason).notes
        else:
            hessians[at] = hessian
            replaced += [fits[at]] * substituted
            notes += _doubt(fits[at], "kernel" if substituted else kind, hessian)
    whole = Covariance(np.full((size * len(fits),) * 2, np.nan), notes=notes)
    if not hessians:
        return whole.masked(mask)
    kept = [fits[at] for at in hessians]
    if kind in CORRECTED:
        pairs = zip(kept, _dependent_scores(kept, options), strict=True)
        scored = [replace(fit, given_scores=scores) for fit, scores in pairs]
        found = corrected_sandwich(scored, block_diagonal(list(hessians.values())), options)
        found = replace(found, notes=notes + found.notes)
    else:
        bread = block_diagonal([positive_inverse(hessian) for hessian in hessians.values()])
        found = Covariance(bread @ _meat(kept, options) @ bread / n, notes=notes)
        found = repaired(found, block_diagonal([fit.coordinates.matrix for fit in kept]), kind)
    places = np.repeat([at in hessians for at in range(len(fits))], size)
    whole.matrix[np.ix_(places, places)] = found.matrix
    hessian = block_diagonal(list(hessians.values())) if places.all() else None
    substitute = None
    if replaced and kind in ("nid", "iid"):
        substitute = "kernel" if len(replaced) == len(kept) else f"{kind} and kernel"
    notes = _substitution_note(replaced, kind) + found.notes
    freedom = found.freedom and found.freedom.mapped(np.eye(places.size)[:, places])
    return Covariance(whole.matrix, hessian, notes, substitute, freedom=freedom).masked(mask)


def _named(fits: Sequence[Fit]) -> str:
    return ", ".join(f"{q:g}" for fit in fits for q in _check(fit).levels)


def _substitution_note(replaced: Sequence[Fit], kind: str) -> tuple[str, ...]:
    crowded = [fit for fit in replaced if kind != "iid" and _is_crowded(fit)]
    crossed = [fit for fit in replaced if kind == "iid" or not _is_crowded(fit)]
    notes: tuple[str, ...] = ()
    if crowded:
        notes += (
            f"At q = {_named(crowded)} the neighbouring quantiles have too few rows between them "
            "for so many coefficients, so Powell's kernel estimate of the density was used.",
        )
    if crossed:
        message = (
            f"At q = {_named(crossed)} the neighbouring quantiles cross or coincide, as they "
            "do with a discrete response or few rows, so Powell's kernel estimate of the density "
            "was used. Check the errors against bootstrap()."
        )
        notes += (warn(message, InferenceWarning),)
    return notes


def _doubt(fit: Fit, kind: str, hessian: Array) -> tuple[str, ...]:
    """A warning where the errors that were computed tend to be too small."""
    levels, size = _check(fit).levels, fit.objective.size
    if levels.size > 1:
        return ()
    if _is_crowded(fit) and fit.nobs * min(levels[0], 1 - levels[0]) < size:
        reason = (
            "there are fewer rows beyond the quantile than coefficients. Use bootstrap(), with "
            "groups= the units if they have dummies"
        )
    elif kind == "iid" and _is_crowded(fit):
        reason = 'there are few rows for each coefficient. Use cov_type="kernel"'
    elif kind == "nid" and _is_spiked(fit, hessian):
        reason = (
            "the neighbouring quantiles nearly meet, and some errors are under a quarter of those "
            'of cov_type="kernel". Check them against bootstrap()'
        )
    elif kind not in DEPENDENT and _is_in_thin_tail(levels[0], fit.nobs):
        return (
            f"At q = {_named([fit])} few rows lie beyond the quantile, so its density is rough and "
            'the intervals may be too short or too long. Those of bootstrap(method="multiplier") '
            "cover better.",
        )
    else:
        return ()
    return (
        warn(f"At q = {_named([fit])} the errors may be too small: {reason}.", InferenceWarning),
    )


def _is_in_thin_tail(q: float, nobs: float) -> bool:
    """With 20 rows beyond q = 0.9 the intervals cover 92.5-98.2%, and with 100 they hold."""
    share = min(q, 1 - q)
    return bool(share < 0.2 and share * nobs < 50)


def _is_spiked(fit: Fit, hessian: Array) -> bool:
    """Whether a few huge densities leave some error at a fraction of the kernel's."""
    root = fit.objective.design.root
    values = np.linalg.eigvalsh(root.T @ hessian @ root)
    if values[-1] < 10 * values[0] or (kernel := density.kernel_hessian(central(fit))) is None:
        return False
    pulls = (fit.coordinates.matrix @ positive_inverse(each) for each in (hessian, kernel))
    own, other = (np.sum(pull @ fit.objective.design.gram * pull, axis=1) for pull in pulls)
    return bool(np.any(16 * own < other))


def joined(
    own: Sequence[Covariance], fits: Sequence[Fit], options: CovarianceOptions
) -> Covariance:
    """Each level's own covariance, joined by the correlation of the fits' scores."""
    size, matrix = fits[0].objective.size, block_diagonal([each.matrix for each in own])
    if live := [at for at, each in enumerate(own) if each.hessian is not None]:
        scores = np.hstack(
            [_scores_of(fits[at], False)(fits[at].objective.design.rows.whole()) for at in live]
        )
        influence = Influence(
            fits[0].objective.design.rows,
            lambda block: scores[block.start : block.start + len(block)],
            fits[0].nobs,
            size,
        )
        middle, maps = influence.meat(options), []
        for k, at in enumerate(live):
            # Of the maps from the scores' variance to the level's own, this one is the same in
            # any coding of the columns.
            block, hessian = slice(k * size, (k + 1) * size), own[at].hessian
            assert hessian is not None
            root = density.split_axes(fits[at].objective.whitener(), middle[block, block])[0]
            values, axes = np.linalg.eigh(root.T @ hessian @ own[at].matrix @ hessian @ root)
            rescale = root @ (axes * np.sqrt(values.clip(0))) @ axes.T @ root.T
            maps.append(np.linalg.solve(hessian, middle[block, block] @ rescale))
        spread, places = block_diagonal(maps), np.repeat(np.isin(range(len(own)), live), size)
        matrix = matrix.copy()
        matrix[np.ix_(places, places)] = spread @ middle @ spread.T
    whole = [(fit.objective.whitener()[:, :0], fit.objective.whitener()) for fit in fits]
    held, free = zip(
        *(each.axes or plain for each, plain in zip(own, whole, strict=True)), strict=True
    )
    kinds = sorted({own[at].substitute or options.label for at in live}, reverse=True)
    return Covariance(
        matrix,
        notes=tuple(dict.fromkeys(note for each in own for note in each.notes)),
        substitute=" and ".join(kinds) if any(each.substitute for each in own) else None,
        axes=(block_diagonal(list(held)), block_diagonal(list(free))),
    )


def near_covariance(fit: Fit, found: Covariance) -> Covariance:
    """A ``"nid"`` covariance with its density drawn towards the fit's own neighbourhood.

    The rise in the loss under a null depends on the density within a few standard errors of the
    plane. The window q ± h is far wider, and in a tail it reaches the outliers.
    """
    densities = density.kernel_densities(central(fit), narrowing=2.0)
    if found.hessian is None or densities is None:
        return found
    near = density.weighted_hessian(fit.objective, densities)
    hessian = (1 - _NEAR_SHARE) * found.hessian + _NEAR_SHARE * near
    change = positive_inverse(hessian) @ found.hessian
    return Covariance(change @ found.matrix @ change.T, hessian)


def _derivatives_of(fit: Fit, balanced: bool) -> Callable[[Block], Array]:
    """A function for ψ at each level, (K, n).

    The rows that an exact fit has pulled onto its plane count as tail rows; if ``balanced``, they
    take the values that bring the gradient to zero, which are the duals of the linear program.
    """
    loss, predictor, residuals = _check(fit), fit.objective.predictor, density.residuals_of(fit)
    levels, duals = loss.levels[:, None], None

    def derivatives(block: Block) -> Array:
        resid = residuals(block)
        on_plane = (resid == 0) & (not loss.smooth)
        given = levels - (levels < 0.5)
        if duals is not None:
            coefs, aux = predictor.split(duals)
            given = given + block.X @ coefs + (loss.contrasts @ aux)[:, None]
        return np.where(on_plane, given, loss.level_derivative(resid, levels))

    if balanced and not loss.smooth:
        objective = fit.objective
        gradient = objective.design.rows.sum(
            lambda block: block.total(_scores(loss, derivatives(block), block).T)
        )
        tied = density.weighted_hessian(objective, lambda block: 1.0 * (residuals(block) == 0))
        root = density.split_axes(objective.whitener(), tied)[0]
        duals = root @ (gradient @ root) / fit.nobs
    return derivatives


def _scores(loss: Check, psi: Array, block: Block) -> Array:
    columns = dense(block.X) * -psi.mean(axis=0)[:, None]
    return np.hstack([columns, psi.T @ loss.contrasts / -len(psi)]) if loss.n_aux else columns


def _scores_of(fit: Fit, balanced: bool) -> Scores:
    loss, derivatives = _check(fit), _derivatives_of(fit, balanced)
    return lambda block: _scores(loss, derivatives(block), block)


def for_wild_draws(fit: Fit, groups: Any) -> Fit:
    """The fit with the scores of the clustered sandwich, which owe nothing to rounding errors.

    Without clusters or many dummies the rows on the plane matter little, and the seed's draws stay.
    """
    nested = groups is not None and has_own_effects(fit.objective.design, (groups,))
    if (balanced := nested or _is_crowded(fit)) or groups is not None:
        return replace(fit, given_scores=_scores_of(central(fit), balanced))
    return fit


def _curvature(fit: Fit) -> Curvature:
    """The rows near the plane are the ones that hold it in place."""
    densities = density.kernel_densities(fit, narrowing=2.0)
    return lambda block: np.ones(len(block)) if densities is None else densities(block).mean(axis=0)


def _dependent_scores(fits: Sequence[Fit], options: CovarianceOptions) -> list[Scores]:
    # A cluster's own effect holds the sum of its scores at zero, which tail rows would undo.
    nested = has_own_effects(fits[0].objective.design, options.groups)
    return [_scores_of(fit, nested or _is_crowded(fit)) for fit in fits]


def _meat(fits: Sequence[Fit], options: CovarianceOptions) -> Array:
    """The variance of √n times the gradient."""
    first, loss = fits[0], _check(fits[0])
    rows, n = first.objective.design.rows, first.nobs
    # A composite fit need not be any row's true quantile, so its signs' variance is estimated.
    if options.kind in DEPENDENT or (loss.n_levels > 1 and options.kind != "iid"):
        if options.kind not in DEPENDENT:
            options = replace(options, kind="HC0")
        curvatures = [_curvature(fit) for fit in fits] if options.kind == "cluster" else []
        parts = _dependent_scores(fits, options)

        def scores(block: Block) -> Array:
            return np.hstack([part(block) for part in parts])

        return Influence(rows, scores, n, first.objective.size, curvatures).meat(options) / n

    levels = np.concatenate([_check(fit).levels for fit in fits])
    signs = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    if loss.smooth:
        derivatives = [_derivatives_of(fit, False) for fit in fits]

        def products(block: Block) -> Array:
            psi = np.vstack([each(block) for each in derivatives])
            return gram(psi.T, block.weights)

        signs = rows.sum(products, levels.size) / (n - first.objective.n_coefs)
    squared = _squared_gram(first)
    if loss.n_levels == 1:
        return signs * squared if levels.size == 1 else np.kron(signs, squared)
    # Level k's regressors are (x, contrasts[k]), and the constant is one of the columns.
    constant = first.objective.design.constant
    mean, pool = squared @ constant, np.full(levels.size, 1 / levels.size)
    shares = loss.contrasts / levels.size
    cross = np.outer(shares.T @ signs @ pool, mean)
    corner = (constant @ mean) * shares.T @ signs @ shares
    return np.block([[(pool @ signs @ pool) * squared, cross.T], [cross, corner]])
