"""``fit()`` for a formula with shape terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from mmstats._inference.covariance import few_clusters_note
from mmstats._inference.fit import Fit
from mmstats._messages import choose, whole_number
from mmstats._models.constrained import entry_sizes, settled
from mmstats._models.l2e import L2E
from mmstats._models.options import COMMON, FitOptions, read_options
from mmstats._models.quantile import QuantReg
from mmstats._models.rlm import RLM
from mmstats._models.shaped import diagnosis
from mmstats._models.shaped.constraints import (
    on_free_columns,
    read_shaped_constraints,
    solve_within,
)
from mmstats._models.shaped.scale import fit_with_scale, with_first_scale
from mmstats._models.shaped.setup import Setup
from mmstats._models.shaped.solved import Solved
from mmstats._progress import progress_bar, showing
from mmstats._results.constrained import ConstrainedShapedResults
from mmstats._results.mixing import specialised
from mmstats._results.shaped import FittedCurve, ShapedResults
from mmstats._results.shaped_quantiles import ShapedQuantilesResults
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.fit import Problem
from mmstats._solvers.shaped.path import cross_validate, fit_at_alphas, spread_folds
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError

if TYPE_CHECKING:
    from mmstats._models.base import Model

METHODS = ("auto", "ip", "mm", "distance")
_SYNONYMS = {"irls": "mm", "newton": "auto"}


def fit_shaped(model: Model, constraints: Any = None, /, **arguments: Any) -> Any:
    """Minimize the mean loss plus total variation under the formula's shapes.

    Beside the model's own arguments it takes ``folds`` and ``seed``, for cross-validation.
    """
    if model._equations() or not model._separable:
        raise FormulaError(
            f"{type(model).__name__} takes no shape terms, such as {model.data.shapes[0].label}. "
            "They serve ols, quantreg, composite_quantreg, l2e, rlm, logit and poisson."
        )
    folds, seed = arguments.pop("folds", 5), arguments.pop("seed", 0)
    options = _read_options(model, arguments)
    own = {name: value for name, value in arguments.items() if name not in COMMON}
    if isinstance(model, L2E) and own.get("start", "robust") != "robust":
        raise ValueError('With shape terms L2E has one start, a shaped median fit: "robust".')
    setup = Setup(model)
    notes = model._design_notes() + diagnosis.dropped(setup)
    notes += few_clusters_note(*options.covariance.n_groups)
    fit = partial(_fit, setup, constraints, options, folds, seed, notes)
    with showing(options.progress):
        if isinstance(model, QuantReg) and np.ndim(own.get("q", 0.5)):
            return ShapedQuantilesResults([fit(own | {"q": float(q)}) for q in own["q"]])
        return fit(own)


def _read_options(model: Model, given: Mapping[str, Any]) -> FitOptions:
    if given.get("start_params") is not None or given.get("acceleration") is not None:
        raise ValueError("A fit with shape terms takes no start_params or acceleration.")
    method = str(given.get("method")).lower()
    own_method = method in METHODS
    options = read_options(model, {**given, "method": None} if own_method else given)
    method = method if own_method else options.controls.method
    method = choose("method, with shape terms,", _SYNONYMS.get(method, method), METHODS)
    return replace(options, controls=replace(options.controls, method=method))


@dataclass(frozen=True)
class Recipe:
    """What it takes to solve a fit again on its rows, once alpha is known."""

    own: dict[str, Any]
    controls: Controls
    alphas: tuple[float, ...]
    allowed: Polyhedron | None

    def prepare(self, whole: Setup) -> tuple[Setup, Problem]:
        setup, model = whole, whole.model
        if self.allowed is not None:
            setup = whole.restricted(self.allowed.face(self.allowed.equal))
        problem = setup.problem(model._loss(**self.own), self.controls).with_alphas(self.alphas)
        return setup, with_first_scale(problem, self.own) if isinstance(model, RLM) else problem

    def solve(self, whole: Setup, setup: Setup, problem: Problem) -> Solved:
        problem = problem.with_alphas(self.alphas)
        if isinstance(whole.model, RLM):
            problem, fit = fit_with_scale(whole.model, problem, self.own)
        else:
            fit = fit_at_alphas(problem)
        solved = Solved(setup, problem, fit, self.own)
        if self.allowed is None:
            return solved
        return solve_within(solved, whole, self.allowed, self.own)

    def restore(self, model: Model) -> Fit:
        whole = Setup(model)
        return self.solve(whole, *self.prepare(whole)).as_fit()


def _fit(
    whole: Setup,
    constraints: Any,
    options: FitOptions,
    folds: Any,
    seed: Any,
    notes: tuple[str, ...],
    own: dict[str, Any],
) -> Any:
    model = whole.model
    recipe = Recipe(own, options.controls, tuple(term.shape.alpha for term in whole.terms), None)
    kind = specialised(ShapedResults, model._results_type)
    if constraints is not None:
        coordinates = whole.coordinates(model._loss(**own))
        allowed, labels = read_shaped_constraints(constraints, whole, coordinates)
        recipe = replace(recipe, allowed=on_free_columns(allowed, whole, coordinates))
        kind = specialised(ConstrainedShapedResults, kind)
    setup, problem = recipe.prepare(whole)
    tried: dict[int, Array] = {}
    if (which := np.array([term.cross_validated for term in setup.terms])).any():
        expanded, rows = setup.expanded(problem)
        codes = _read_folds(model, expanded, rows, folds, seed, options.covariance.groups)
        with progress_bar("Cross-validation", None, options.progress) as progress:
            alphas, tried = cross_validate(expanded, which, codes, progress.advance)
        recipe = replace(recipe, alphas=tuple(alphas.tolist()))
        notes += (f"alpha was chosen by {np.unique(codes).size}-fold cross-validation.",)
    solved = recipe.solve(whole, setup, problem)
    fit, found = diagnosis.diagnose(solved)
    about = replace(model._about(), kept=setup.kept)
    result = kind(model, about, fit, options.covariance, notes + found, own)._replace(
        objective=solved.fit.value,
        _penalty=solved.fit.value - fit.solution.value,
        _curves=_fitted_curves(solved, tried),
        _shape_df=float(solved.df),
        _curve_errors=None,
        _recipe=recipe,
    )
    if constraints is None:
        return result
    sizes = np.abs(coordinates.matrix) @ entry_sizes(fit.objective, fit.theta)
    return result._replace(
        _constraints=settled(allowed, labels, fit.coordinates.params(fit.theta), sizes)
    )


def _read_folds(
    model: Model, problem: Problem, rows: Array, folds: Any, seed: Any, clusters: tuple[Array, ...]
) -> Array:
    if isinstance(folds, Integral):
        count = whole_number("folds", folds, 2)
        if rows.size < 2 * count:
            raise DataError(
                f"{rows.size} rows are too few to choose alpha by {count}-fold cross-validation. "
                "Give the tv term an alpha."
            )
        rng = np.random.default_rng(seed)
        if clusters:
            return rng.permutation(clusters[0].max() + 1)[clusters[0][rows]] % count
        return spread_folds(problem, count, rng)
    codes = model.data.per_row(folds, "folds", "labels")[rows]
    if not codes.any():
        raise DataError("folds has one label in all the rows used; it needs at least two.")
    return codes


def _fitted_curves(solved: Solved, tried: Mapping[int, Array]) -> tuple[FittedCurve, ...]:
    setup, space, curves = solved.setup, solved.problem.space, []
    for at, (term, curve) in enumerate(zip(setup.terms, setup.curves, strict=True)):
        lead = setup.model.data.shapes[term.position]
        curves.append(
            FittedCurve(
                term.label,
                term.position,
                lead.variables,
                lead.by,
                lead.by_levels,
                curve.table(solved.estimate.curves[at]),
                solved.freedoms[at] - setup.columns.levels[at].shape[1],
                None if curve.shape.tv_order is None else float(space.alphas[at]),
                tried.get(at),
            )
        )
    return tuple(curves)
