"""Results of the release that were wrong, whose pins are therefore not compared."""

from fnmatch import fnmatchcase

# (cases, figures, reason). Cases and figures are shell patterns, separated by spaces. The case of a
# saved file is its path under tests/record, as in "format-1/small/l2e-fit.rows".
CORRECTED: list[tuple[str, str, str]] = [
    (
        "*-equality equality-bootstrap",
        "wald",
        "The hypothesis contradicts the fit's constraint, and the release gave it a statistic.",
    ),
    (
        "quantreg-clustered-wild",
        "*",
        "The draws rested on the signs of rounding errors, and so on the order of the rows.",
    ),
    (
        "draws-l2e-[bmw]* draws-l2e-pairs draws-l2e-[ce]*-pairs l2e-lr-bootstrap",
        "bse pvalues conf_int draws bca value",
        "On 120 rows a replicate's free scale can collapse, so it is held at the fit's.",
    ),
    (
        "*/l2e-best.rows */l2e-constrained.rows */l2e-f*.rows */l2e-refit.rows",
        "bootstrap",
        "On so few rows a replicate's free scale can collapse, so it is held at the fit's.",
    ),
    (
        "format-1/*refit*",
        "model.exog_names",
        "A loaded refit named columns that it had left out, though it did not before saving.",
    ),
    (
        "format-1/small/separated-logit.rows",
        "resid_dev",
        "Residuals near zero had lost digits to cancellation.",
    ),
]


def among(name, patterns):
    return any(fnmatchcase(name, pattern) for pattern in patterns.split())


def is_corrected(case, figure):
    return any(among(case, cases) and among(figure, figures) for cases, figures, _ in CORRECTED)
