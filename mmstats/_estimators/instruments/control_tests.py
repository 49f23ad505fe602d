"""What a control function says of its instruments, from its own first stages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.instruments.control_stages import COV_TYPES, TwoStages, widened
from mmstats._estimators.instruments.identification import Identification, Tests
from mmstats._estimators.pipeline import estimate
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.reduced_form import ReducedForm, Test, Undefined, f_test, wald, whitener
from mmstats._inference.two_step import Step, joint_covariance
from mmstats._linalg.matrix import dense, transpose_times
from mmstats._messages import choose, quietly
from mmstats._record.schema import Record
from mmstats._typing import Array


class ControlIdentification(Identification):
    """``heading`` names the model, for a first stage that is fitted by it."""

    def __init__(
        self, both: TwoStages, options: CovarianceOptions, heading: dict[str, Any]
    ) -> None:
        choose("cov_type", options.kind, COV_TYPES)  # A result may be asked for other errors.
        super().__init__(both.sample, options)
        self._both, self._heading = both, heading
        grouped = options.n_groups and options.df_correction
        self._df = min(options.n_groups) - 1.0 if grouped else both.sample.nobs - both.firsts[0].df

    def first_stage(self, position: int) -> tuple[Record, ModelFit]:
        fit = self._both.firsts[self.stages.endogenous.tolist().index(position)]
        if fit.objective.loss.quadratic:
            return super().first_stage(position)
        heading = self._heading | {"title": f"First-Stage {self._heading['title']}"}
        return fit.record(self.options, **heading), fit

    @cached_property
    def _instrument_maps(self) -> list[Array]:
        """From each first stage's theta to its coefficients on the orthonormal instruments."""
        stages, data = self.stages, self._both.sample.data
        assert data.instruments is not None
        weighted = stages.design.rows.whole().weigh(stages.excluded) / stages.sample.nobs
        onto = transpose_times(data.instruments.Z[:, stages.used], weighted)
        maps, names = (fit.coordinates for fit in self._both.firsts), stages.instrument_names
        return [onto @ dense(each.matrix)[[*map(each.names.index, names)]] for each in maps]

    def _joint(self, fits: Sequence[ModelFit], steps: Sequence[Step], maps: list[Array]) -> Array:
        with quietly():
            pairs = zip(fits, maps, strict=True)
            own = [fit.covariance(self.options).mapped(onto).matrix for fit, onto in pairs]
        if any(np.isnan(each).any() for each in own):
            raise Undefined("a stage of the fit has no errors")
        return joint_covariance(steps, maps, own, self.options)

    @property
    def _strengths(self) -> Array:
        pairs = zip(self._instrument_maps, self._both.firsts, strict=True)
        return np.array([onto @ fit.theta for onto, fit in pairs])

    def strength(self) -> Tests:
        """From the first stages alone, which spares every fit the one of `reduced_form`."""
        both, count = self._both, self.stages.used.size
        try:
            joint = self._joint(both.firsts, both.steps, self._instrument_maps)
        except Undefined:
            return Identification(both.sample, self.options).strength()
        coefs, centre = np.pad(self._strengths, ((1, 0), (0, 0))), np.zeros(len(both.firsts))
        plain = Identification(both.sample, self.options)
        plain.reduced_form = ReducedForm(coefs, np.pad(joint, (count, 0)), centre, self._df)
        return plain.strength()

    def _unrestricted(self) -> ModelFit:
        """The fit on the instruments in place of the controls, which needs no first stage."""
        both, Z = self._both, self.stages.excluded.T
        names = [f"instrument {at}" for at in range(Z.shape[1])]
        sample, estimator = widened(both.sample, Z, names, both.trust), both.second.estimator
        if not (sample.data.absorbed or both.second.objective.loss.convex):
            # From the second stage's own predictor, so as to stay in its basin.
            design = sample.conditioned.design
            block, fitted = design.rows.whole(), both.second.objective.design.rows.whole().X
            eta = fitted @ both.second.theta[: fitted.shape[1]]
            theta = np.append(
                block.weigh(eta) @ block.X @ design.inverse / sample.nobs, both.second.aux
            )
            coordinates = estimator.conditioned_coordinates(both.second.objective.loss, sample)
            estimator = replace(estimator, start_params=coordinates.params(theta))
        with quietly():
            return estimate(estimator, sample)

    @cached_property
    def reduced_form(self) -> ReducedForm:
        """With λ and δ the unrestricted coefficients of the regressors and of the instruments,
        and π the first stages', the effect b makes δ + (λ − b)π zero (Magnusson, 2010).
        """
        both, stages, count = self._both, self.stages, self.stages.used.size
        if not both.loadings.any(axis=1).all():
            raise Undefined("the instruments explain a regressor, or a combination, exactly")
        free, strengths = self._unrestricted(), self._strengths
        if not free.solution.convergence.converged:
            raise Undefined("the fit with the instruments among its columns has no optimum")
        at, rows = np.searchsorted(free.kept, stages.endogenous), dense(free.coordinates.matrix)
        onto = rows[free.kept.size - count : free.kept.size] + strengths.T @ rows[at]
        fits, steps = (free, *both.firsts), (Step.of(free, free.covariance), *both.steps)
        joint = self._joint(fits, steps, [onto, *self._instrument_maps])
        # The first row is about λ itself, at which the first stages' errors drop out of it.
        own = free.estimates[free.kept.size - count : free.kept.size]
        return ReducedForm(np.vstack([own, strengths]), joint, free.estimates[at], self._df)

    @property
    def portable(self) -> ReducedForm | None:
        try:
            return self.reduced_form
        except Undefined:
            return None

    @cached_property
    def _controls(self) -> tuple[Array, Array, Array]:
        """Which controls have a coefficient, those, and their covariance."""
        used = np.asarray(self._both.loadings.any(axis=1))
        with quietly():
            found = self._both.covariance(self.options).mapped(self._both.loadings[used]).matrix
        return used, self._both.loadings[used] @ self._both.second.theta, found

    def _exogeneity(self) -> Test:
        used, coefs, covariance = self._controls
        if not used.any():
            raise Undefined("the instruments explain the regressors exactly")
        if not (self._both.second.solution.convergence.converged and np.isfinite(covariance).all()):
            raise Undefined("a stage of the fit has no errors")
        errors = np.sqrt(np.diagonal(covariance))
        return f_test(
            wald(coefs / errors, covariance / np.outer(errors, errors)), coefs.size, self._df
        )

    def _agreement(self) -> Test:
        form, second = self.reduced_form, self._both.second
        effects = second.estimates[np.searchsorted(second.kept, self.stages.endogenous)]
        weights, (count, m) = np.append(1.0, form.centre - effects), form.coefs[1:].shape
        combine = np.kron(weights, np.eye(m))
        root = whitener(combine @ form.covariance @ combine.T)
        misses, moves = weights @ form.coefs @ root, form.coefs[1:] @ root
        chi2 = float(np.sum((misses - np.linalg.lstsq(moves.T, misses, None)[0] @ moves) ** 2))
        return Test(chi2, m - count, chi2_tail(chi2, m - count))

    def validity(self) -> Tests:
        surplus = self.stages.used.size > self.stages.endogenous.size
        return {"wu_hausman": self._exogeneity} | ({"hansen_j": self._agreement} if surplus else {})

    @cached_property
    def notes(self) -> tuple[str, ...]:
        used, coefs, covariance = self._controls
        names = np.array(self.stages.names, dtype=object)[used]
        each = zip(names, coefs, np.sqrt(np.diagonal(covariance)), strict=True)
        shown = ", ".join(f"{coef:.4g} ({error:.3g}) for {name!r}" for name, coef, error in each)
        note = (
            "The fit is by a control function, and its errors count the first stage. The first "
            f"stage's residual has the coefficient {shown}."
        )
        if not self._both.second.objective.loss.location:
            note += (
                " The coefficients and any scale are conditional on it. Predictions hold it at "
                "zero; marginal effects and measures of fit leave each row its own."
            )
        return (*[note] * bool(shown), *super().notes)
