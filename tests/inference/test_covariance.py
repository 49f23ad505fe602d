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
