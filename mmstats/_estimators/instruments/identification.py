"""What a fit says of its instruments: first stages, tests and weak-instrument sets."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mmstats._estimators import pipeline
from mmstats._estimators.base import ModelFit
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.instruments.validity import hansen_j, sargan, wu_hausman
from mmstats._estimators.least_squares import LeastSquares
from mmstats._estimators.sample import Sample
from mmstats._formula import first_stage_data
from mmstats._inference.covariance import SANDWICHES, CovarianceOptions
from mmstats._inference.last_columns import LastColumns
from mmstats._inference.reduced_form import Intervals, ReducedForm, Test, Undefined, show_intervals
from mmstats._inference.wald import HypothesisTest
from mmstats._losses.squared import Squared
from mmstats._messages import quietly, warn
from mmstats._record.schema import Record
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

# Staiger and Stock's (1997) rule.
WEAK_F = 10.0
_MEANINGS = {
    "empty": " No value fits all the instruments: one may not be valid.",
    "(-inf, inf)": " The instruments rule out no value.",
}
Tests = dict[str, Callable[[], Test]]


def identification_of(fit: ModelFit, options: CovarianceOptions) -> Identification:
    """A fit has its own kind if it has the method ``identification(options)``."""
    first = getattr(fit, "levels", (fit,))[0]
    known = vars(fit).setdefault("_identifications", [])
    if not (known and known[0][0] is options):
        own = getattr(fit, "identification", None)
        known[:] = [(options, own(options) if own else Identification(first.sample, options))]
    return known[0][1]


class Identification:
    """As it stands it is that of least squares, and serves any fit as the linear view of it.

    Another estimator replaces `reduced_form`, `validity`, `first_stage`, or the test and the set.
    """

    # What the summary calls the set of values that are not rejected.
    set_name = "Anderson-Rubin set"

    def __init__(self, sample: Sample, options: CovarianceOptions) -> None:
        if options.kind not in ("nonrobust", *SANDWICHES):
            options = CovarianceOptions("HC1", options.use_t)
        self.stages, self.options = Stages.of(sample), options
        if not (rows := sample.design.rows).in_memory:
            rows.foresee(*self.validity().values())

    @cached_property
    def reduced_form(self) -> ReducedForm:
        stages = self.stages
        coefs, resid = stages.reduced_form
        # About the estimate, so that a close fit keeps its digits.
        centring = np.eye(len(coefs))
        centring[0, 1:] = -stages.two_stage
        last = LastColumns(stages.design, stages.excluded, stages.effects)
        matrix, df, shrink = last.covariance(centring @ resid, self.options)
        coefs = centring @ coefs[:, stages.controls.size :]
        return ReducedForm(coefs, matrix, stages.two_stage, float(df), float(shrink))

    @property
    def portable(self) -> ReducedForm | None:
        """What gives the test and the set without the rows, if anything does."""
        return self.reduced_form

    def anderson_rubin(self, values: Array, null: str) -> HypothesisTest:
        return self.reduced_form.anderson_rubin(values, null)

    def confidence_set(self, alpha: float) -> Intervals:
        return self.reduced_form.confidence_set(alpha)

    def subset_set(self, alpha: float, which: int) -> Intervals:
        if self.portable is None:
            raise Undefined("this model has it for one endogenous regressor only")
        return self.portable.subset_set(alpha, which)

    def first_stage(self, position: int) -> tuple[Record, ModelFit]:
        """That of the endogenous column at ``position``."""
        data, own = self.stages.sample.data, partial(first_stage_data, position=position)
        data = data.mapped(own) if hasattr(data, "mapped") else own(data)
        with quietly():
            sample = pipeline.sample_of(data, Squared)
            fit = pipeline.estimate(LeastSquares(), sample)
        title = "First-Stage OLS Regression Results"
        return fit.record(self.options, model="OLS", title=title, arguments={}), fit

    def strength(self) -> Tests:
        names, form = self.stages.names, self.reduced_form
        if len(names) == 1:
            return {
                test.__name__: partial(test, 0) for test in (form.first_stage_f, form.effective_f)
            }
        return {
            f"{test.__name__}[{name}]": partial(test, which)
            for test in (form.first_stage_f, form.effective_f, form.conditional_f)
            for which, name in enumerate(names)
        }

    def validity(self) -> Tests:
        """The tests of endogeneity and of over-identification."""
        stages, options = self.stages, self.options
        tests: Tests = {"wu_hausman": partial(wu_hausman, stages, options)}
        if stages.used.size > stages.endogenous.size:
            tests["sargan"] = partial(sargan, stages)
            if options.kind != "nonrobust":
                tests["hansen_j"] = partial(hansen_j, stages, options)
        return tests

    @cached_property
    def _strength(self) -> tuple[dict[str, Test], dict[str, str]]:
        return _run(self.strength())

    @cached_property
    def tests(self) -> tuple[dict[str, Test], dict[str, str]]:
        """The tests that are defined, and why each of the others is not."""
        (strength, lacking), (validity, more) = self._strength, _run(self.validity())
        return strength | validity, lacking | more

    @cached_property
    def weakness(self) -> str | None:
        """The warning, if the instruments are weak."""
        judged = {k: t for k, t in self._strength[0].items() if not k.startswith("first_stage_f")}
        least = min(judged, key=lambda name: judged[name].statistic, default=None)
        if least is None or judged[least].statistic >= WEAK_F:
            return None
        kind, _, name = least.partition("_f")
        several = self.stages.endogenous.size > 1
        return (
            f"The instruments are weak: the {kind} F of {name[1:-1] or self.stages.names[0]!r} is "
            f"{judged[least].statistic:.3g}, under {WEAK_F:g}. The estimates lean towards those "
            "without instruments, and their errors and intervals are not reliable. "
            f"{'anderson_rubin()' if several else 'weak_iv_interval()'} holds at any strength."
        )

    def warn_if_weak(self) -> None:
        if self.weakness:
            warn(self.weakness, InferenceWarning)

    @property
    def _small_sample_caveat(self) -> str:
        """Uncorrected sandwiches gave the linear set 89-91% at 20 clusters, or at 50 rows."""
        kind, df = self.options.kind, self.portable and self.portable.df
        if kind == "cluster" and df and min(self.options.n_groups) < 50:
            return ' With so few clusters it is too narrow: use cov_type="CR2".'
        few = kind in ("HC0", "HC1") and df and df < 100
        return ' With so few rows it is too narrow: use cov_type="HC3".' if few else ""

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The weakness and the set, if strength is in doubt; and why some tests are lacking."""
        (tests, lacking), names = self.tests, self.stages.names
        notes, effective = [self.weakness] if self.weakness else [], tests.get("effective_f")
        in_doubt = self.weakness or (effective and effective.pvalue > 0.05)
        for which, name in enumerate(names if in_doubt else ()):
            try:
                found = self.subset_set(0.05, which) if names[1:] else self.confidence_set(0.05)
            except Undefined as reason:
                lacking = lacking | {f"the {self.set_name}": str(reason)}
                break
            text = show_intervals(found)
            notes.append(
                f"The 95% {self.set_name} for {name!r}, which holds however weak the "
                f"instruments, is {text}.{_MEANINGS.get(text, '')}{self._small_sample_caveat}"
            )
        for cause in dict.fromkeys(lacking.values()):
            affected = ", ".join(name for name, own in lacking.items() if own == cause)
            notes.append(f"Not defined, since {cause}: {affected}.")
        return tuple(notes)


def _run(tests: Tests) -> tuple[dict[str, Test], dict[str, str]]:
    found, lacking = {}, {}
    for name, test in tests.items():
        try:
            found[name] = Test(*map(float, test()))
        except Undefined as reason:
            lacking[name] = str(reason)
    return found, lacking
