"""The record of a fit: all that a summary, a table or a prediction needs.

The fields of these classes, and of those that they hold, are the fields of a saved file. A new
one needs a default, and none may be renamed; a test holds them against the manual's table.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmstats._formula import ModelData
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.reduced_form import ReducedForm
from mmstats._linalg.aliases import Aliases
from mmstats._solvers.penalized.columns import Layout
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.curve import CurveTable
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array, Matrix


@dataclass(frozen=True)
class Draws:
    """A row of params for each replicate: NaN where it failed or cannot identify one.

    ``curves`` has, after a smoothed bootstrap, a table of each curve's errors in each replicate.
    ``mask`` marks the params that have no error whatever the draws say. ``aux`` has the draws of
    a likelihood's parameters that are not among the params.
    """

    params: Array
    method: str
    seed: int
    n_groups: int
    notes: tuple[str, ...]
    groups: Any = field(default=None, repr=False)
    curves: tuple[CurveTable, ...] | None = None
    mask: Covariance | None = None
    aux: Array | None = None


@dataclass(frozen=True)
class Constraints:
    """The constraints on ``params``, with their labels and their slack at the fit.

    ``relaxed`` is theta under the equalities alone, where it differs; NaN if it is not finite.
    """

    allowed: Polyhedron
    labels: tuple[str, ...]
    slack: Array
    relaxed: Array | None = None

    @property
    def plane(self) -> Polyhedron:
        return self.allowed.face(self.allowed.equal)

    def fixes(self, combinations: Array) -> Array:
        """Which combinations of the params the equalities determine."""
        lengths = np.linalg.norm(combinations, axis=1)
        return np.linalg.norm(combinations @ self.plane.plane()[1], axis=1) <= 1e-13 * lengths


@dataclass(frozen=True)
class FittedCurve:
    """One curve. ``position`` is that of its term among the formula's shape terms.

    ``tried`` has rows of the alphas that cross-validation tried, their losses and those errors.
    """

    label: str
    position: int
    variables: tuple[str, ...]
    by: str | None
    by_levels: tuple[Any, ...] | None
    table: CurveTable
    df: int
    alpha: float | None
    tried: Array | None


@dataclass(frozen=True)
class FittedEffects:
    """A table for each absorbed term, of shape (linear predictors, levels, coefficients a level).

    The ``blind`` coefficients and effects move no fitted row's predictor. The data identify the
    prediction of a new row only if they do not move that one either.
    """

    tables: tuple[Array, ...]
    blind_coefs: Array
    blind_tables: tuple[Array, ...]


@dataclass(frozen=True)
class Path:
    """A row of ``params`` for each level of a penalty. ``scores`` is None until asked for."""

    penalty: str
    level_name: str
    levels: Array
    params: Array
    objectives: Array
    optimality: Array
    select: str
    notes: tuple[str, ...]
    scores: dict[str, Array] | None = None

    @property
    def best(self) -> int:
        """The position of the chosen level; of equal scores, the most heavily penalized."""
        assert self.scores is not None
        values = self.scores[self.select.removesuffix("_1se")]
        best = int(values.argmin())
        slack = self.scores["cv_se"][best] if self.select == "cv_1se" else 1e-12 * abs(values[best])
        return int(np.argmax(values <= values[best] + slack))


@dataclass(frozen=True)
class Selection:
    """A penalty, its level, how that was chosen, and what it kept.

    ``centre`` was taken from the response and given back to the intercept. ``nonzero`` and
    ``l1_weights`` have an entry for each column. ``by_class`` holds a multinomial fit's
    coefficients as they were penalized, and ``shrunk`` the params before they were debiased.
    """

    penalty: str
    penalty_settings: dict[str, Any]
    description: str
    layout: Layout
    screen: str | None
    seed: int | None
    centre: float
    pilot_alpha: float
    level: float
    level_name: str
    chosen_by: str | None
    nonzero: Array
    l1_weights: Array
    rank: int | None
    path: Path | None
    by_class: Array | None
    shrunk: Array | None = None

    @property
    def kept(self) -> Array:
        """Which columns are in the fit: the selected, and those that were never penalized."""
        return self.nonzero | ~self.layout.penalized


@dataclass(frozen=True)
class Identified:
    """The statistic, df and p-value of each test of the instruments, under the named ``errors``.

    ``reduced_form`` gives Anderson and Rubin's test, and ``weighting`` gave GMM its weights.
    """

    tests: dict[str, tuple[float, ...]]
    errors: str
    notes: tuple[str, ...]
    first_stages: tuple[Record, ...]
    reduced_form: ReducedForm | None = None
    weighting: CovarianceOptions | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """``kept`` are the columns that have a coefficient, and ``df`` counts the free ones.

    ``arguments`` are the model's own, and ``settings`` those of its ``fit``.
    ``equations`` labels the columns of ``params`` where it has several. Covariances are those of
    the solver's ``theta``, in which they are well conditioned; ``jacobian`` takes them to params.
    ``covariance``, ``statistics`` and ``effects`` are computed on first use, and filled in to save.
    """

    model: str
    title: str
    fitted_at: float
    data: ModelData = field(repr=False)
    arguments: dict[str, Any]
    settings: dict[str, Any]
    controls: Controls
    nobs: float
    kept: Array
    has_constant: bool
    equations: tuple[Any, ...]
    names: tuple[str, ...]
    estimates: Array
    df: float
    theta: Array
    jacobian: Matrix
    width: float | None
    objective: float
    mean_loss: float
    convergence: Convergence
    notes: tuple[str, ...]
    errors: CovarianceOptions
    aliases: Aliases | None = None
    covariance: Covariance | None = None
    statistics: dict[str, Any] = field(default_factory=dict)
    draws: Draws | None = None
    constraints: Constraints | None = None
    curves: tuple[FittedCurve, ...] = ()
    selection: Selection | None = None
    effects: FittedEffects | None = None
    # What a bias correction has added to the estimates.
    correction: Array | None = None
    # The penalized fit that chose a refit's columns; the fit at each of several quantiles.
    origin: Record | None = None
    levels: tuple[Record, ...] = ()
    # The location and the scale model of quantiles by moments, filled in to save.
    components: tuple[Record, ...] = ()
    # The first stages and the tests of any instruments, filled in to save.
    identified: Identified | None = None

    @property
    def fitted_estimates(self) -> Array:
        """The params that make the fitted values: before any debiasing or correction."""
        if self.selection is not None and self.selection.shrunk is not None:
            return self.selection.shrunk
        return self.estimates if self.correction is None else self.estimates - self.correction

    @property
    def kept_columns(self) -> list[str]:
        return [self.data.columns[position] for position in self.kept]

    @property
    def term_names(self) -> list[str]:
        """The labels of the rows of ``params``."""
        if self.levels:
            return self.levels[0].term_names
        return self.kept_columns if self.equations else list(self.names)
