"""Instruments: a result's first stages and their tests, and their lines in a summary."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmstats._estimators.base import ModelFit
from mmstats._estimators.instruments.identification import Identification, identification_of
from mmstats._inference.reduced_form import Intervals, ReducedForm, Undefined
from mmstats._inference.wald import HypothesisTest
from mmstats._messages import Unavailable, choose, listed, quietly, strict_keywords
from mmstats._record.data import NEEDS_ROWS
from mmstats._record.schema import Identified, Record
from mmstats._results.parts.base import Part, Tables
from mmstats._typing import Array

# For each model by name, what makes a result of its record and fit. A first stage is another model.
RESULT_MAKERS: dict[str, Callable[[Record, ModelFit | None], Any]] = {}
_LABELS = {
    "first_stage_f": "First-stage F",
    "effective_f": "Effective F (null: weak)",
    "conditional_f": "Conditional F",
    "wu_hausman": "Wu-Hausman F (endogeneity)",
    "sargan": "Sargan (over-identification, iid)",
    "hansen_j": "Hansen J (over-identification)",
}


class Instrumented(Part):
    _needs = "instruments"

    @staticmethod
    def _applies(record: Record) -> bool:
        return record.data.instruments is not None

    @property
    def _live(self) -> Identification | None:
        fit = vars(self._result).get("_fit")
        return fit and identification_of(fit, self._record.errors)

    @property
    def _kept(self) -> Identified:
        if self._record.identified is None:
            raise Unavailable(NEEDS_ROWS)
        return self._record.identified

    @property
    def _positions(self) -> dict[str, int]:
        data = self._record.data
        assert data.instruments is not None
        return {data.columns[at]: at for at in data.instruments.endogenous}

    def _saved(self) -> Identified | None:
        if (live := self._live) is None:
            return self._record.identified
        with quietly():
            stages = tuple(stage._completed() for stage in self.first_stage.values())
        tests = {name: tuple(test) for name, test in live.tests[0].items()}
        weighting = getattr(self._result._fit.estimator, "weighting", None)
        return Identified(tests, live.options.label, live.notes, stages, live.portable, weighting)

    @property
    def first_stage(self) -> dict[str, Any]:
        """Each endogenous regressor's fit on the controls and instruments, as a result."""
        known = vars(self._result)
        if "_first_stages" not in known:
            live, positions = self._live, self._positions
            if live is None:
                pairs: Any = ((record, None) for record in self._kept.first_stages)
            else:
                pairs = map(live.first_stage, positions.values())
            stages = (RESULT_MAKERS[record.model](record, fit) for record, fit in pairs)
            known["_first_stages"] = dict(zip(positions, stages, strict=True))
        return dict(known["_first_stages"])

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The ``statistic``, ``df`` and ``pvalue`` of each test, under the fit's own covariance.

        ``first_stage_f``
            The F of the instruments in the first stage.
        ``effective_f``
            Montiel Olea and Pflueger's. Its null is that the instruments are weak: that the bias
            of two-stage least squares may pass a tenth of its worst case.
        ``conditional_f``
            With several endogenous regressors, Sanderson and Windmeijer's: the strength that the
            others leave to each. These three rows then carry a name, as ``first_stage_f[d]``.
        ``wu_hausman``
            The F test that the regressors are exogenous after all.
        ``sargan``, ``hansen_j``
            Chi-squared tests that surplus instruments agree. Sargan's assumes equal variances, and
            Hansen's comes with any other covariance. Both count a row less for each absorbed
            effect, as Stata's xtivreg2 does and fixest does not.

        A test that is not defined has no row, and the summary says why.
        """
        tests = live.tests[0] if (live := self._live) else self._kept.tests
        values = np.reshape(list(tests.values()), (-1, 3))
        return pd.DataFrame(values, list(tests), ["statistic", "df", "pvalue"])

    @property
    def _inverted(self) -> Identification | ReducedForm:
        if (source := self._live or self._kept.reduced_form) is None:
            raise ValueError(NEEDS_ROWS)
        return source

    @strict_keywords
    def anderson_rubin(self, value: Any = 0) -> HypothesisTest:
        """Test that the endogenous coefficients equal ``value``, however weak the instruments.

        With several regressors it tests all together: give a number for each, in order or by name.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.ols("lwage ~ exper | educ ~ motheduc + fatheduc", mroz).fit()
        >>> res.anderson_rubin(0.1)
        """
        names = list(self._positions)
        values = _values(value, names)
        null = ", ".join(f"{name} = {each + 0:g}" for name, each in zip(names, values, strict=True))
        try:
            return self._inverted.anderson_rubin(values, null)
        except Undefined as reason:
            raise ValueError(f"The Anderson-Rubin test is not defined, since {reason}.") from None

    @strict_keywords
    def weak_iv_interval(self, alpha: float = 0.05, *, term: str | None = None) -> Intervals:
        """The values that `anderson_rubin` does not reject, as a list of ``(low, high)`` pairs.

        The set reaches infinity if the instruments may be irrelevant, and is empty if they
        contradict each other. With several endogenous regressors, ``term`` names one; that set
        needs classical errors, and errs on the wide side if the others are weakly instrumented.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.ols("lwage ~ exper | educ ~ motheduc + fatheduc", mroz).fit()
        >>> res.weak_iv_interval()
        """
        names = list(self._positions)
        which = 0
        if term is not None or len(names) > 1:
            which = names.index(term if term in names else choose("term", term, names))
        try:
            source = self._inverted
            return source.subset_set(alpha, which) if names[1:] else source.confidence_set(alpha)
        except Undefined as reason:
            joint = " anderson_rubin() tests values of all together." * (len(names) > 1)
            raise ValueError(
                f"The Anderson-Rubin set is not defined, since {reason}.{joint}"
            ) from None

    def _appendix(self) -> Tables:
        frame = self.diagnostics.set_axis(["statistic", "df", "P>stat"], axis=1)
        if "hansen_j" in frame.index:  # The errors say that Sargan's assumption may not hold.
            frame = frame.drop(index="sargan", errors="ignore")
        kinds = (name.partition("[") for name in frame.index)
        frame.index = [
            _LABELS.get(kind, kind) + f" {sign}{rest}".rstrip() for kind, sign, rest in kinds
        ]
        frame["df"] = [int(df) if df % 1 == 0 else f"{df:.2f}" for df in frame["df"].round(6)]
        errors = live.options.label if (live := self._live) else self._kept.errors
        return [(f"Diagnostics, {errors}", frame)] * (len(frame) > 0)

    def _notes(self, notes: list[str]) -> list[str]:
        given = self._record.data.instruments
        assert given is not None
        own = live.notes if (live := self._live) else self._kept.notes
        roles = f"Endogenous: {listed(self._positions, 8)}. Instruments: {listed(given.terms, 8)}."
        return [roles, *own, *notes]


def _values(value: Any, names: list[str]) -> Array:
    """A number for each endogenous regressor."""
    given = value
    if isinstance(value, Mapping | pd.Series):
        given = [value[name] for name in names if name in value]
        given = given if len(given) == len(names) == len(value) else None
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), len(names))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(
            f"value must be a finite number for each of {listed(names)}, not {value!r}."
        )
    return values
