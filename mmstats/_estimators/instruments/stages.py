"""The exogenous columns of an instrumented sample, checked, and the reduced form on them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.instruments.partitioned import stand_in
from mmstats._estimators.sample import Sample
from mmstats._formula.instruments import check_count
from mmstats._inference.effect_counts import count_effects
from mmstats._linalg.design import Basis, Design, condition
from mmstats._linalg.matrix import dense, side_by_side, times, transpose_times
from mmstats._linalg.rows import MemoryRows
from mmstats._messages import listed, warn
from mmstats._solvers.absorbed import explained_columns
from mmstats._solvers.absorbed.problem import transposed
from mmstats._typing import Array, Matrix
from mmstats.errors import CollinearityWarning, DataError


class Stages:
    """Building it refuses a model that is not identified. Get one from `Stages.of`.

    Attributes
    ----------
    controls, endogenous : array
        Positions in ``data.X`` of the columns that have a coefficient.
    used : array
        Positions in ``data.instruments.Z`` of the instruments that are not redundant.
    design : Design
        The controls and then those instruments, conditioned, with any effects partialled out.
        Times its ``root`` they are orthonormal, and the first columns still span the controls.
    """

    def __init__(self, sample: Sample) -> None:
        given = sample.data.instruments
        assert given is not None
        self.sample, self._given, self.endogenous = sample, given, np.array(given.endogenous)
        self._block = (
            sample.within if isinstance(sample, AbsorbedSample) else sample.design
        ).rows.whole()
        self._others = np.setdiff1d(sample.candidates, self.endogenous)
        self._explainers = "the controls" + " and absorbed effects" * bool(sample.data.absorbed)
        self._check_endogenous()
        self.controls = np.setdiff1d(sample.conditioned.basis.kept, self.endogenous)
        Z = self._swept(given.Z)
        self.design, self.basis = self._beside(self.controls, Z)
        self.used = self.basis.kept[self.basis.kept >= self.controls.size] - self.controls.size
        self.effects = sample.effects if isinstance(sample, AbsorbedSample) else None
        if self.spare <= 0:
            raise DataError(
                f"With {self._explainers}, the {len(given.columns)} instruments fit all "
                f"{sample.nobs:.0f} rows exactly, so they isolate nothing. Use fewer."
            )
        self._check_instruments(Z)

    @classmethod
    def of(cls, sample: Sample) -> Stages:
        if "stages" not in sample.known:
            sample.known["stages"] = (cls if sample.design.rows.in_memory else cls._on_dask)(sample)
        return sample.known["stages"]

    @classmethod
    def _on_dask(cls, sample: Sample) -> Stages:
        """Its per-row arrays are those of a `StandIn`."""
        stages = cls(stand_in(sample))
        _ = stages.outcomes
        stages.sample, stages.effects = sample, getattr(sample, "effects", None)
        del stages.spare
        return stages

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the endogenous regressors."""
        return self.sample.names(self.endogenous)

    @property
    def instrument_names(self) -> tuple[str, ...]:
        return tuple(self._given.columns[at] for at in self.used)

    def notes(self) -> tuple[str, ...]:
        """Warn of the instruments that were dropped."""
        dropped = np.delete(self._given.columns, self.used).tolist()
        message = f"Instruments dropped as collinear with the others or {self._explainers}: "
        return (warn(f"{message}{listed(dropped, 10)}.", CollinearityWarning),) if dropped else ()

    def _swept(self, Z: Matrix) -> Matrix:
        sample = self.sample
        if not isinstance(sample, AbsorbedSample):
            return Z
        columns = transposed(Z)
        sample.normal.sweep(columns)
        columns[explained_columns(Z, sample.effects, self._block.weights, columns.T)] = 0.0
        return columns.T

    def _beside(self, controls: Array, extra: Matrix) -> tuple[Design, Basis]:
        """These controls and then the extra columns, less each that earlier ones explain."""
        rows = MemoryRows(replace(self._block, X=side_by_side(self._block.X[:, controls], extra)))
        data = self.sample.data
        found = np.flatnonzero(controls == (None if data.absorbed else data.intercept))
        return condition(Design(rows, self.sample.nobs), int(found[0]) if found.size else None)

    def _check_endogenous(self) -> None:
        sample, count = self.sample, self._others.size
        if sample.data.intercept in self._given.endogenous:
            raise DataError("The constant cannot be endogenous. Name the regressors that are.")
        if not sample.dropped:
            return
        kept = self._beside(self._others, self._block.X[:, self.endogenous])[1].kept
        left = np.intersect1d(
            self.endogenous[kept[kept >= count] - count], sample.conditioned[1].kept
        )
        if (lost := np.setdiff1d(self.endogenous, left)).size:
            others = ", with the other endogenous regressors," * (self.endogenous.size > 1)
            raise DataError(
                f"The endogenous {listed(sample.names(lost))} cannot be estimated: "
                f"{self._explainers}{others} explain it exactly. Leave it, or them, out."
            )

    def _check_instruments(self, Z: Matrix) -> None:
        """Some dummies of a factor may go; a whole term that the controls explain is a mistake."""
        explained = [
            label
            for label, own in self._given.terms.items()
            if not np.isin(own, self.used).any()
            and np.all(self._beside(self.controls, Z[:, list(own)])[1].kept < self.controls.size)
        ]
        if explained:
            raise DataError(
                f"The instrument {listed(explained)} has no variation of its own: it is constant, "
                f"or {self._explainers} explain it exactly. Leave it, or what explains it, out."
            )
        check_count(self.names, self.instrument_names)

    @cached_property
    def outcomes(self) -> Array:
        """(1 + p, n): the response and the endogenous regressors, less any effects."""
        sample = self.sample
        y = sample.within_response if isinstance(sample, AbsorbedSample) else self._block.y
        return np.vstack([y, dense(self._block.X[:, self.endogenous]).T])

    @cached_property
    def reduced_form(self) -> tuple[Array, Array]:
        """The `outcomes`' coefficients on the orthonormal columns, (1 + p, k), and residuals."""
        block, root = self.design.rows.whole(), self.design.root
        coefs, resid = np.zeros((len(self.outcomes), len(root))), self.outcomes
        for _ in range(2):  # The second round takes out the rounding of the first.
            step = transpose_times(block.X, block.weigh(resid)) @ root / self.sample.nobs
            coefs, resid = coefs + step, resid - times(block.X, step @ root.T)
        return coefs, resid

    @cached_property
    def excluded(self) -> Array:
        """(m, n): the instruments less their fit by the controls and effects, orthonormal."""
        return times(self.design.rows.whole().X, self.design.root[:, -self.used.size :].T)

    @cached_property
    def spare(self) -> float:
        """The degrees of freedom that the reduced form leaves."""
        effects = count_effects(self.effects) if self.effects else 0
        return self.sample.nobs - self.design.n_columns - effects

    # Two-stage least squares, from which the other estimators and the tests set out.

    @cached_property
    def axes(self) -> Array:
        """The combinations of the endogenous regressors whose fitted parts are orthonormal."""
        coefs, resid = self.reduced_form
        explained = coefs[1:, self.controls.size :]
        left = self._block.total(resid[1:] ** 2) / self.sample.nobs
        sizes = np.sqrt(np.sum(explained**2, axis=1) + left)
        triangle = np.linalg.qr(explained.T / sizes, mode="r")
        if np.linalg.svd(triangle, compute_uv=False)[-1] < 1e-11:
            raise DataError(
                f"The instruments {listed(self.instrument_names)} explain nothing of "
                f"{'some combination of ' * (len(sizes) > 1)}{listed(self.names)} beyond "
                f"{self._explainers}, so the model is not identified."
            )
        return np.linalg.inv(triangle) / sizes[:, None]

    @cached_property
    def two_stage(self) -> Array:
        """The coefficients of the endogenous regressors."""
        explained = self.reduced_form[0][:, self.controls.size :]
        return self.axes @ (self.axes.T @ explained[1:] @ explained[0])

    @cached_property
    def centred_coefs(self) -> Array:
        """As in `reduced_form`, of the residuals and of the regressors along `axes`.

        On the controls, the first row keeps the coefficients of y itself.
        """
        coefs, width = self.reduced_form[0], self.controls.size
        found = np.vstack([coefs[0], self.axes.T @ coefs[1:]])
        found[0, width:] -= self.two_stage @ coefs[1:, width:]
        return found

    @cached_property
    def split_regressors(self) -> tuple[Array, Array]:
        """(p, n) each, along `axes`: what the instruments explain of them, and what is left."""
        fitted = self.centred_coefs[1:, self.controls.size :] @ self.excluded
        return fitted, self.axes.T @ self.reduced_form[1][1:]

    @cached_property
    def two_stage_resid(self) -> Array:
        explained = self.centred_coefs[0, self.controls.size :] @ self.excluded
        return np.append(1.0, -self.two_stage) @ self.reduced_form[1] + explained

    @cached_property
    def unexplained(self) -> Array:
        """The mean cross-products of what the fits of `centred_coefs` leave."""
        resid = np.append(1.0, -self.two_stage) @ self.reduced_form[1]
        left = np.vstack([resid, self.split_regressors[1]])
        return self._block.weigh(left) @ left.T / self.sample.nobs

    @cached_property
    def is_exact(self) -> bool:
        y = self.outcomes[0]
        size = 1e-22 * y.var() + 1e-30 * np.mean(self.sample.design.rows.sample(1000).y ** 2)
        return bool(self._block.total(self.two_stage_resid**2) <= size * self.sample.nobs)
