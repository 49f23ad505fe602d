"""The examples of Bissantz, Dümbgen, Munk and Stratmann, drawn into docs/girls.png.

Engel's data stand in for their expenditure survey.

Above are quantile curves under both penalties, and their simulated sine. Below is a grid under
total variation with unimodal columns, for which the paper gives no data; its error is the root mean
square distance to the truth.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mmstats
from benchmarks.papers.study import PAGE


def sine(rng: np.random.Generator) -> pd.DataFrame:
    x = rng.random(1000)
    return pd.DataFrame({"x": x, "y": np.sin(x * np.pi / 2) + 0.1 * rng.standard_normal(1000)})


def ridge(rng: np.random.Generator) -> pd.DataFrame:
    """A crest that winds across a grid, so that every column has one peak."""
    row, col = (each.ravel() for each in np.mgrid[:30, :30])
    truth = np.exp(-0.5 * ((row - 15 - 6 * np.sin(col / 5)) / 4) ** 2)
    y = truth + 0.3 * rng.standard_normal(row.size)
    return pd.DataFrame({"row": row, "col": col, "truth": truth, "y": y})


def main() -> None:
    rng, figure = np.random.default_rng(0), Figure(figsize=(13, 7.5), layout="constrained")
    top, bottom = figure.subplots(2, 3)
    engel, levels = mmstats.datasets.load("engel"), [0.1, 0.25, 0.5, 0.75, 0.9]
    for ax, term in zip(
        top, ("tv(income, alpha=0.01)", "tv(income, order=1, alpha=2)"), strict=False
    ):
        fits = mmstats.quantreg(f"foodexp ~ {term}", engel).fit(q=levels, method="mm")
        fits.plot_fit("income", ax=ax).set_title(term)
    curve = mmstats.quantreg("y ~ tv(x, order=1)", sine(rng)).fit(q=0.25)
    curve.plot_fit("x", ax=top[2]).set_title("tv(x, order=1), q = 0.25, cross-validated")

    grid = ridge(rng)
    fit = mmstats.ols("y ~ tv(row, col, alpha=0.0002) + unimodal(row, by=col)", grid).fit()
    images = {"truth": grid.truth, "data": grid.y, "tv and unimodal columns": fit.fittedvalues}
    for ax, (name, values) in zip(bottom, images.items(), strict=True):
        image = ax.imshow(values.to_numpy().reshape(30, 30), vmin=-0.3, vmax=1.3, origin="lower")
        error = np.sqrt(np.mean((values - grid.truth) ** 2))
        ax.set(xlabel="col", ylabel="row", title=name + f", error {error:.2f}" * bool(error))
    figure.colorbar(image, ax=bottom, label="y")
    figure.savefig(PAGE.with_name("girls.png"), dpi=80)


if __name__ == "__main__":
    main()
