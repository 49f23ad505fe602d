"""Which fits are the plain optimum on ``model.exog``, as statsmodels' helpers take for granted."""

from __future__ import annotations

from collections.abc import Collection

from mmstats._record.schema import Record


def departure(record: Record, allowed: Collection[str] = ()) -> str | None:
    """What makes this fit another than the plain one, and what to do. Some kinds may be allowed."""
    data = record.data
    found = {
        "penalty": record.selection is not None
        and "is penalized. Use fit_regularized(refit=True) for a plain fit of the chosen columns.",
        "correction": record.correction is not None
        and "is bias-corrected. Use the fit before split_panel_jackknife().",
        "shapes": bool(data.shapes) and "has shape terms. Use bootstrap() for its curves' errors.",
        "constraints": record.constraints is not None
        and "is constrained. Use fit(), or write the constraints into the formula.",
        "instruments": bool(data.instruments)
        and "has instruments. Use its diagnostics, f_test() and mmstats.table().",
        "effects": bool(data.absorbed) and "absorbs effects. Write each factor as C(name).",
    }
    reasons = (reason for kind, reason in found.items() if reason and kind not in allowed)
    return next((f"this fit {reason}" for reason in reasons), None)


def anova_refusal(record: Record) -> str | None:
    """statsmodels' ``anova_lm`` decomposes ``model.exog`` itself, with no weights."""
    if record.model != "OLS":
        return None  # It fails for want of a sum of squares.
    if reason := departure(record):
        return f"For a test of each term use wald_test_terms(). anova_lm() is not right: {reason}"
    if record.data.rows.keys() & {"weights", "freq_weights"}:
        return "anova_lm() would ignore the weights. Give it res.to_statsmodels() instead."
    return None
