"""Three tables as a paper would have them, in every format, and one of awkward labels.

    python benchmarks/journal_tables.py FOLDER

The folder also gets paper.tex and paper.typ, which hold them all and compile as they are.
"""

import sys
from pathlib import Path

import mmstats
from mmstats import Markup


def panel():
    men = mmstats.datasets.load("wagepan")
    slopes = "union + married + I(exper**2)"
    fits = [
        mmstats.ols(f"lwage ~ {slopes} + exper + educ", men),
        mmstats.ols(f"lwage ~ {slopes} + exper | nr", men),
        mmstats.ols(f"lwage ~ {slopes} | nr + year", men),
        mmstats.ols(f"hours ~ {slopes} + exper | nr", men),
        mmstats.ols(f"hours ~ {slopes} | nr + year", men),
    ]
    return mmstats.table(
        [model.fit(cluster="nr") for model in fits],
        style="journal",
        decimals=3,
        labels={
            "lwage": "Log hourly wage",
            "hours": "Hours a year",
            "union": "Union member",
            "exper": "Experience",
            "educ": "Years of school",
            "nr": "Worker",
        },
        stats=["fe", "mean", "n", "clusters", "adj_r2", "within_r2"],
        title="Union membership, pay and hours of young men, 1980–1987",
        latex_label="tab:panel",
    )


def instruments():
    card = mmstats.datasets.load("card")
    controls = "exper + expersq + black + south + smsa"
    fits = [
        mmstats.ols(f"lwage ~ educ + {controls}", card),
        mmstats.ols(f"lwage ~ {controls} | educ ~ nearc4", card),
        mmstats.ols(f"lwage ~ {controls} | educ ~ nearc4 + nearc2", card),
    ]
    return mmstats.table(
        [model.fit(cov_type="HC1") for model in fits],
        style="journal",
        decimals=3,
        first_stage=True,
        headers=[None, "One instrument", "Two instruments"],
        keep=["educ", "nearc4", "nearc2"],
        indicate={"Controls": controls.split(" + ")},
        labels={
            "lwage": "Log wage",
            "educ": "Schooling",
            "nearc4": "Near a four-year college",
            "nearc2": "Near a two-year college",
        },
        stats=["model", "n", "first_stage_f", "hansen_j"],
        title="Returns to schooling, with nearby colleges as instruments",
        latex_label="tab:instruments",
    )


def quantiles():
    wages = mmstats.datasets.load("wages")
    formula = "log(wage) ~ education + experience + I(experience**2 / 100) + gender + C(region)"
    mean = mmstats.ols(formula, wages).fit(cov_type="HC1")
    spread = mmstats.quantreg(formula, wages).fit(q=[0.1, 0.25, 0.5, 0.75, 0.9])
    tau = "<i>τ</i> = {}"
    return mmstats.table(
        [mean, spread],
        style="journal",
        decimals=3,
        headers=["Mean", "Quantiles"],
        labels={
            "log(wage)": "Log hourly wage",
            **{
                f"q = {q}": Markup(f"τ = {q}", latex=rf"$\tau={q}$", html=tau.format(q))
                for q in spread.q
            },
        },
        stats=["n", "r2", "pseudo_r2"],
        title="Wages across their distribution",
        notes="Source: Current Population Survey, May 1985.",
        latex_label="tab:quantiles",
    )


def awkward():
    wages = mmstats.datasets.load("wages")
    fit = mmstats.ols("wage ~ education + experience + gender", wages).fit()
    typed = ["=1+1", "R&D <b>", "#5_a$"]
    return mmstats.table(
        [fit] * 3,
        typed,
        style="journal",
        below="t",
        labels=dict(zip(["education", "experience", "gender"], typed, strict=True)),
        rows={typed[0]: typed},
        title=" ".join(typed),
        notes=typed,
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    makers = [panel, instruments, quantiles, awkward]
    for make in makers:
        table = make()
        print(table, end="\n\n")
        for suffix in ("tex", "typ", "docx", "xlsx", "html", "md", "csv", "txt"):
            table.save(folder / f"{make.__name__}.{suffix}")
    inputs = "".join(rf"\input{{{make.__name__}}}" for make in makers)
    preamble = r"\documentclass{article}\usepackage{booktabs}"
    (folder / "paper.tex").write_text(rf"{preamble}\begin{{document}}{inputs}\end{{document}}")
    (folder / "paper.typ").write_text("".join(f'#include "{m.__name__}.typ"\n' for m in makers))
