"""The scikit-learn estimators: its own checks, and agreement with it and with our models."""

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mmstats
from mmstats import sklearn as ours
from tests.support.catalog import sample

DATA = sample()
X = DATA[["x", "z", "w"]]
ESTIMATORS = [getattr(ours, name)() for name in ours.__all__]
ESTIMATORS += [ours.LeastSquaresRegressor(penalty="lasso", alpha=0.01)]


# The checks fit tiny, collinear and separable data, of which the models rightly warn.
@pytest.mark.filterwarnings("ignore::mmstats.errors.MMStatsWarning")
@parametrize_with_checks(ESTIMATORS)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("estimator", "peer", "response"),
    [
        (ours.LeastSquaresRegressor(), linear_model.LinearRegression(), "y"),
        (ours.QuantileRegressor(0.43), linear_model.QuantileRegressor(quantile=0.43, alpha=0), "y"),
        (ours.PoissonRegressor(), linear_model.PoissonRegressor(alpha=0, tol=1e-10), "count"),
    ],
)
def test_regressors_equal_scikit_learns(estimator, peer, response):
    found, expected = (each.fit(X, DATA[response], DATA.w) for each in (estimator, peer))
    np.testing.assert_allclose(found.predict(X), expected.predict(X), rtol=1e-5)


@pytest.mark.parametrize("response", ["event", "choice"])
def test_the_classifier_equals_scikit_learns(response):
    found = ours.LogisticClassifier(penalty=None).fit(X, DATA[response])
    expected = linear_model.LogisticRegression(C=1e12, tol=1e-10).fit(X, DATA[response])
    np.testing.assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-5)


def test_the_full_result_is_kept_with_the_columns_names():
    result = ours.L2ERegressor().fit(X, DATA.y).result_
    assert result.bse.to_dict() == pytest.approx(
        mmstats.l2e("y ~ x + z + w", DATA).fit().bse.to_dict()
    )


def test_a_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), ours.QuantileRegressor(penalty="scad"))
    search = GridSearchCV(pipeline, {"quantileregressor__alpha": [10, 0.05]}, cv=3).fit(X, DATA.y)
    assert search.best_estimator_[-1].alpha_ == 0.05
