"""The record of the same fit under another covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mmstats._estimators.base import ModelFit
from mmstats._estimators.errors import error_notes, read_errors
from mmstats._inference.covariance import CORRECTED
from mmstats._record.schema import Record


def with_other_errors(record: Record, fit: ModelFit, given: Mapping[str, Any]) -> Record:
    """``given`` has the arguments of ``get_robustcov_results``."""
    if record.selection is not None or record.correction is not None:
        raise ValueError(
            "A penalized, debiased or bias-corrected result has errors of its own. Pass cov_type "
            "or cluster when fitting it."
        )
    asked = {name: given[name] for name in ("cov_type", "cluster", "use_t")}
    others = given.keys() - {"self", "cov_kwds", *asked}
    keywords = {name: given[name] for name in sorted(others) if given[name] is not None}
    keywords = {**(given["cov_kwds"] or {}), **keywords}
    if asked["cov_type"] is None and asked["cluster"] is None:
        asked["cov_type"] = "cluster" if "groups" in keywords else "HC1"
    errors = read_errors(fit.estimator, fit.sample, {**asked, "cov_kwds": keywords})
    if given["use_t"] is None and "use_t" not in keywords and errors.kind not in CORRECTED:
        errors = replace(errors, use_t=record.errors.use_t)  # as in statsmodels
    notes = error_notes(fit, errors)

    def renewed(old: Record) -> Record:
        return replace(
            old,
            errors=errors,
            covariance=None,
            draws=None,
            statistics={k: v for k, v in old.statistics.items() if k != "accelerations"},
            notes=(*(note for note in old.notes if not note.startswith("There are only ")), *notes),
            levels=tuple(map(renewed, old.levels)),
        )

    return renewed(record)
