"""What each solver offers, and so which penalties, shapes and constraints combine."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._linalg.matrix import is_sparse
from mmstats._losses.base import Loss
from mmstats._messages import choose
from mmstats.errors import FormulaError
from mmstats.penalties import L0, Fused, GroupLasso, Nuclear, Penalty, Rank, Ridge, Sparse
from mmstats.penalties._base import Separable

NONE, SINGLE, GROUPS, FUSED = "none", "on single coefficients", "group lasso", "fused"
TANGLED, COUNT = "fused, with dependent rows or sparse data", "l0, sparse"
RIDGED = "with a ridge part, on an unsmoothed quantile loss"
SHAPES, CONSTRAINTS, SCREENING, DASK = "shape terms", "constraints", "screening", "Dask data"
EFFECTS = "absorbed effects"


class Solver(NamedTuple):
    """It takes any of its ``penalties``, together with any of what it ``serves``."""

    name: str
    penalties: tuple[str, ...]
    serves: tuple[str, ...]
    methods: tuple[str, ...]


_DESCENT, _SHAPED = ("auto", "cd", "mm", "admm"), ("auto", "ip", "mm", "distance")
SOLVERS = (
    Solver("the model's own", (NONE,), (CONSTRAINTS, DASK), ()),
    Solver("shaped", (NONE,), (SHAPES, CONSTRAINTS), _SHAPED),
    Solver("absorbed", (NONE,), (EFFECTS, CONSTRAINTS), ("auto", "newton", "ip")),
    Solver("coordinate descent", (SINGLE, RIDGED, GROUPS), (SCREENING, DASK), _DESCENT),
    Solver("coordinate descent on differences", (FUSED,), (DASK,), (*_DESCENT, "ip")),
    Solver("cone program", (TANGLED,), (DASK,), ("auto", "ip")),
    Solver("subset search", (COUNT,), (SCREENING, DASK), ("auto", "swap", "pd")),
    Solver("spectral", ("nuclear",), (SCREENING, DASK), ("auto", "admm", "sylvester", "mm", "pd")),
    Solver("low rank", ("rank",), (SCREENING, DASK), ("auto", "mm", "sylvester", "pd")),
    Solver("constrained", (SINGLE, RIDGED, GROUPS), (CONSTRAINTS, SCREENING, DASK), ("auto", "ip")),
    Solver("constrained on differences", (FUSED,), (CONSTRAINTS, DASK), ("auto", "ip")),
    Solver("shaped with prices", (SINGLE, RIDGED), (SHAPES, SCREENING), _SHAPED),
    Solver("shaped on differences", (FUSED,), (SHAPES,), _SHAPED),
    Solver("absorbed with prices", (SINGLE,), (EFFECTS,), ("auto", "cd", "newton", "ip")),
)


def solver_for(penalty: str, needs: Iterable[str]) -> Solver:
    """The first solver that takes this kind of penalty with all the needs."""
    needs, offered = tuple(needs), [each for each in SOLVERS if penalty in each.penalties]
    for solver in offered:
        if set(needs) <= set(solver.serves):
            return solver
    lacking = [need for need in needs if all(need not in each.serves for each in offered)]
    raise ValueError(
        f"No solver takes this penalty ({penalty}) together with {' and '.join(lacking or needs)}. "
        "Leave one of them out, or see the manual's table of what combines."
    )


def _kind(penalty: Penalty, sample: Sample, loss: Loss) -> str:
    if not isinstance(penalty, Fused):
        kinds = {GroupLasso: GROUPS, L0: COUNT, Sparse: COUNT, Nuclear: "nuclear", Rank: "rank"}
        ridged = isinstance(penalty, Separable) and penalty._quadratic(1.0) > 0
        single = RIDGED if ridged and loss.separable and not loss.smooth else SINGLE
        return next((name for kind, name in kinds.items() if isinstance(penalty, kind)), single)
    rows, D = sample.design.rows, penalty.D
    dependent = D is not None and (len(D) > D.shape[1] or np.linalg.matrix_rank(D) < len(D))
    return TANGLED if dependent or (rows.in_memory and is_sparse(rows.whole().X)) else FUSED


def penalized_method(
    sample: Sample, loss: Loss, penalty: Penalty, method: str, screen: bool, constrained: bool
) -> str:
    """The method that the user spelt, if some solver serves this problem by it."""
    kind, rows = _kind(penalty, sample, loss), sample.design.rows
    if kind in ("nuclear", "rank") and loss.n_outputs == 1:
        raise ValueError(
            f"The {kind} penalty acts on a matrix of coefficients with a column for each class, "
            "which only a multinomial model has; this one has one vector."
        )
    if screen or not (loss.smooth and loss.convex):
        rows.whole()  # says that these need the rows in memory
    wanted = {SHAPES: sample.data.shapes, CONSTRAINTS: constrained, SCREENING: screen}
    wanted[EFFECTS] = sample.data.absorbed
    solver = solver_for(kind, [need for need, asked in wanted.items() if asked])
    methods = solver.methods + ("ip",) * (solver.methods is _DESCENT and not loss.smooth)
    if sample.data.absorbed:
        methods = ("auto", "cd" if loss.quadratic else "newton" if loss.smooth else "ip")
    what = "a fused penalty with dependent rows or sparse data" * (kind == TANGLED)
    what = what or f"the {penalty.name} penalty"
    return choose(f"method, for {what} on this model,", method, methods)


def shaped_method(argument: str, method: str, own: tuple[str, ...]) -> str:
    """The shaped solver's name for a method, which may be one of the model's ``own``."""
    methods = solver_for(NONE, [SHAPES]).methods
    if str(method).lower() not in methods:
        method = choose(argument, method, own)
    method = {"irls": "mm", "newton": "auto"}.get(method, method)
    return choose(f"{argument}, with shape terms,", method, methods)


def absorbed_method(argument: str, method: str, own: tuple[str, ...]) -> str:
    """One of the model's ``own`` methods that also serves with absorbed effects."""
    offered = [each for each in solver_for(NONE, [EFFECTS]).methods if each in own]
    return choose(f"{argument}, with absorbed effects,", method, offered)


def check_shapes(sample: Sample, model: str) -> None:
    if sample.equations or not sample.loss_type.separable:
        raise FormulaError(
            f"{model} takes no shape terms, such as {sample.data.shapes[0].label}. They serve the "
            "models that have one linear predictor and independent rows."
        )


def check_refit(penalty: Penalty) -> None:
    if isinstance(penalty, Ridge | Fused | Nuclear | Rank):
        raise ValueError(
            f"refit=True refits the selected columns, and the {penalty.name} penalty selects none."
        )
