"""Every plot of every kind of result is labelled, and draws the result's own numbers."""

import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import mmstats
from tests.support import saved
from tests.support.catalog import sample

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")
DATA = sample()


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def axes():
    return Figure().subplots()


def drawn(ax):
    """The points of each line and of each scatter."""
    lines = [line.get_xydata() for line in ax.lines]
    return lines + [np.asarray(each.get_offsets()) for each in ax.collections]


def shows(ax, values, axis=1):
    """Whether some line or scatter holds just these values."""
    wanted = np.sort(np.asarray(values, float))
    found = (np.sort(points[:, axis]) for points in drawn(ax) if len(points) == wanted.size)
    return any(np.allclose(each, wanted) for each in found)


@pytest.mark.parametrize("kind", saved.KINDS)
def test_every_plot_has_labels_and_data(kind):
    result = saved.fitted(kind)
    plots = {"plot_coefs": (), "plot_convergence": (), "plot_fit": ("x",)}
    if kind in ("rif", "qte", "decomposition"):  # They descend no loss, and fit no rows.
        assert not hasattr(result, "plot_convergence") and not hasattr(result, "plot_fit")
        plots = {"plot_coefs": ()}
    elif hasattr(result, "outliers"):
        plots |= {"plot_weights": (), "plot_diagnostics": ()}
    for name, arguments in plots.items():
        ax = axes()
        assert getattr(result, name)(*arguments, ax=ax) is ax, name
        assert ax.get_xlabel(), name
        assert ax.get_ylabel() or name == "plot_coefs", name
        in_one_step = name == "plot_convergence" and len(result.convergence.history) < 2
        assert in_one_step or any(np.isfinite(points).any() for points in drawn(ax)), name


def test_the_fit_is_the_prediction_and_outliers_are_named():
    stars = mmstats.datasets.load("stars").rename(index=lambda row: f"star {row}")
    result = mmstats.l2e("log_light ~ log_te", stars).fit()
    ax = result.plot_fit()
    x, y = max((line.get_xydata() for line in ax.lines), key=len).T
    np.testing.assert_allclose(y, result.predict({"log_te": x}))
    assert shows(ax, stars.log_light[result.outliers().index])
    assert "star 33" in [text.get_text() for text in ax.texts]
    assert shows(result.plot_weights(), result.outliers()["weight"])
    assert shows(result.plot_diagnostics(), result.outliers()["distance"], axis=0)


def test_a_curve_for_each_group_at_given_values():
    result = mmstats.poisson("count ~ x + z + g", DATA).fit()
    ax = result.plot_fit("x", by="g", at={"z": 1})
    curves = [line.get_xydata() for line in ax.lines if len(line.get_xydata()) >= 200]
    for group, points in zip("abc", curves, strict=True):
        new = {"x": points[:, 0], "z": np.ones(len(points)), "g": [group] * len(points)}
        np.testing.assert_allclose(points[:, 1], result.predict(new))


@pytest.mark.parametrize("formula", ["y ~ x + g", "event ~ x + g"])
def test_a_factor_on_the_horizontal_axis(formula):
    function = mmstats.ols if formula[0] == "y" else mmstats.logit
    ax = function(formula, DATA).fit().plot_fit("g")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]


def test_coefficients_beside_another_fit():
    mean, median = (f("y ~ x + z", DATA).fit() for f in (mmstats.ols, mmstats.quantreg))
    ax = mean.plot_coefs(compare=median, names=["Mean", "Median"], labels={"x": "Size"})
    assert shows(ax, mean.params[1:], axis=0)
    assert shows(ax, median.params[1:], axis=0)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Size", "z"]


def test_coefficients_across_quantiles():
    result = mmstats.quantreg("y ~ x + z", DATA).fit(q=[0.25, 0.5, 0.75])
    (ax,) = np.ravel(result.plot(terms="z"))
    assert shows(ax, result.params.loc["z"])
    assert shows(ax, [mmstats.ols("y ~ x + z", DATA).fit().params["z"]] * 2)
    assert np.size(result.plot()) == 3


@pytest.mark.parametrize(("penalty", "select"), [("lasso", "cv"), ("sparse", "bic")])
def test_paths_and_their_scores(penalty, select):
    result = mmstats.ols("y ~ x + z + w", DATA).fit_regularized(penalty, select=select, n_alphas=9)
    assert shows(result.path.plot(), result.path.params["x"])
    assert shows(result.path.plot_cv(), result.path.scores[select])


def test_a_grid_is_an_image():
    result = mmstats.ols("y ~ tv(dose, np.round(x), alpha=0.01)", DATA).fit()
    (mesh,) = result.plot_fit().collections
    np.testing.assert_allclose(np.sort(mesh.get_array(), axis=None), np.sort(result.curve()))


def test_names_are_not_read_as_mathematics():
    data = DATA.rename(columns={"x": r"$\cost_$"})
    result = mmstats.ols(r"y ~ `$\cost_$`", data).fit()
    for ax in (result.plot_fit(), result.plot_coefs()):
        file = io.BytesIO()
        ax.figure.savefig(file, format="png")
        assert file.tell() > 0


def test_a_variable_must_be_in_the_model():
    result = mmstats.ols("y ~ x + z", DATA).fit()
    with pytest.raises(ValueError, match="'x'"):
        result.plot_fit("w")
    with pytest.raises(ValueError, match="'z'"):
        result.plot_fit()
