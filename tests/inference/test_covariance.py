"""Two-way clustered covariances that are not positive semidefinite."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mmstats


def test_a_negative_variance_is_repaired_and_said():
    # Errors in a chequerboard cancel within each firm and each year, but not within a cell.
    firm, year = np.divmod(np.arange(1600), 40)
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": firm, "year": year, "x": rng.normal(size=1600)})
    data["y"] = data.x + (-1.0) ** (firm + year)
    groups = {"groups": data[["firm", "year"]].to_numpy()}
    raw = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds=groups).cov_params()
    assert raw.loc["Intercept", "Intercept"] < 0
    with pytest.warns(mmstats.InferenceWarning, match="negative variance"):
        found = mmstats.ols("y ~ x", data).fit(cluster=["firm", "year"]).cov_params()
    assert np.linalg.eigvalsh(found).min() > -1e-15
    assert found.loc["x", "x"] == pytest.approx(raw.loc["x", "x"], rel=0.05)


@pytest.mark.parametrize(
    ("q", "rows", "is_said"), [(0.9, 200, True), (0.9, 1000, False), (0.5, 60, False)]
)
def test_a_thin_tail_names_the_multiplier_bootstrap(q, rows, is_said):
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    result = mmstats.quantreg("y ~ x", {"x": x, "y": x + noise}).fit(q=q)
    assert ('method="multiplier"' in str(result.summary())) == is_said
    resampled = result.bootstrap(49, method="multiplier", seed=0)
    assert 'method="multiplier"' not in str(resampled.summary())


@pytest.mark.filterwarnings("ignore:There are only 3 clusters")
def test_a_negative_variance_that_mends_to_zero_has_no_error():
    wages = mmstats.datasets.load("wages").assign(k=lambda frame: frame["education"] // 4)
    model = mmstats.ols("wage ~ age | sector:region + k[education]", wages)
    with pytest.warns(mmstats.InferenceWarning, match="mending it leaves zero"):
        assert model.fit(cluster=["k", "sector"]).pvalues.isna().all()
