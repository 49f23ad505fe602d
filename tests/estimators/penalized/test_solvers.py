"""Every solver of a penalized problem ends at the same place, on wide and sparse designs too."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import mmstats
from mmstats import penalties
from tests.support.penalized import CONVEX_MODELS, KINKED_MODELS, MODELS, sample

CONVEX = (*CONVEX_MODELS, *KINKED_MODELS)


@pytest.mark.parametrize("penalty", ["lasso", "elastic_net", "fused"])
@pytest.mark.parametrize("kind", CONVEX)
def test_all_methods_agree(kind, penalty):
    data = sample(kind, n=50)
    best = data.fit(penalty, alpha=0.05)
    methods = ["cd", "mm", "admm"] + ["ip"] * (kind in KINKED_MODELS or penalty == "fused")
    for method in methods:
        found = data.fit(penalty, alpha=0.05, method=method)
        assert found.convergence.converged, method
        assert found.objective == pytest.approx(best.objective, rel=1e-7), method


@pytest.mark.parametrize("acceleration", ["none", "squarem", "nesterov", "doubling"])
def test_thresholding_descends_under_every_acceleration(acceleration):
    data = sample("logit")
    found = data.fit("lasso", alpha=0.02, method="mm", acceleration=acceleration)
    assert np.diff(found.convergence.history).max() <= 1e-14
    np.testing.assert_allclose(found.params, data.fit(alpha=0.02).params, atol=1e-6)


@pytest.mark.parametrize("method", ["admm", "sylvester", "mm", "pd"])
def test_nuclear_norm_methods_agree_and_give_an_exact_rank(method):
    data = sample("multinomial")
    best, found = (data.fit("nuclear", alpha=0.3, method=each) for each in ("auto", method))
    assert found.objective == pytest.approx(best.objective, rel=1e-7)
    assert found.rank == np.linalg.matrix_rank(found.class_params.to_numpy()[1:], tol=1e-12) == 1


@pytest.mark.parametrize("method", ["mm", "sylvester", "pd"])
def test_rank_methods_agree(method):
    data = sample("multinomial")
    best, found = (data.fit(penalties.Rank(1), method=each) for each in ("auto", method))
    assert found.objective == pytest.approx(best.objective, rel=1e-6)


@pytest.mark.parametrize("method", ["swap", "pd"])
@pytest.mark.parametrize("p", [12, 150])
@pytest.mark.parametrize("kind", ["ols", "smoothed", "quantile"])
def test_best_subsets_are_the_fit_on_the_true_columns(kind, p, method):
    data = sample(kind, n=120, p=p, correlation=0.1)
    found = data.fit(penalties.Sparse(3), method=method)
    assert found.selected == ["x1", "x2", "x3"]
    oracle = data.model(data.design[:, :4]).fit(**data.own)
    assert found.objective == pytest.approx(oracle.objective, rel=1e-7)


@pytest.mark.parametrize("kind", CONVEX)
def test_a_path_on_a_wide_design_holds_the_single_fits(kind):
    data = sample(kind, n=40, p=90)
    path = data.path(n_alphas=8)
    assert not path.params.iloc[0].filter(like="x").any()
    assert path.params.iloc[1].filter(like="x").any()
    single = data.fit(alpha=path.alphas[2])
    assert path.objectives.iloc[2] == pytest.approx(single.objective, rel=1e-6)


def test_wide_ridge_is_its_closed_form():
    data = sample("ols", n=30, p=80)
    Z = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    expected = np.linalg.solve(Z.T @ Z / 30 + 0.3 * np.eye(80), Z.T @ data.y / 30)
    found = np.asarray(data.fit("ridge", alpha=0.3).params)[1:] * data.X.std(axis=0)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("penalty", ["lasso", "elastic_net", "fused", penalties.Sparse(2)], ids=str)
@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind not in ("l2e", "bisquare")])
def test_a_sparse_design_gives_the_dense_fit(kind, penalty):
    data = sample(kind, n=60)
    data.X[np.abs(data.X) < 1] = 0
    options = data.own | ({"alpha": 0.05} if isinstance(penalty, str) else {})
    found = data.model(sparse.csr_array(data.design)).fit_regularized(penalty, **options)
    assert found.objective == pytest.approx(data.fit(penalty, **options).objective, rel=1e-6)


def peak_bytes(work):
    work()
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_sparse_design_is_never_made_dense():
    rng = np.random.default_rng(0)
    X = sparse.random_array((4000, 5000), density=0.002, random_state=rng, format="csr")
    model = mmstats.OLS(X[:, :20].sum(axis=1) * 5 + rng.normal(size=4000), X)
    assert peak_bytes(lambda: model.fit_regularized(alpha=0.05)) < 0.1 * 8 * 4000 * 5000


def test_a_screened_cox_fit_needs_no_square_matrix():
    data = sample("cox", n=240, p=7399)

    def fit():
        assert {"x1", "x3"} <= set(data.fit("scad", alpha=0.15, screen="sis").selected)

    assert peak_bytes(fit) < 0.2 * 8 * 7399**2


def test_iterated_screening_finds_a_column_that_matters_only_jointly():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(100, 1))
    X = np.column_stack([np.ones(100), common, common + rng.normal(size=(100, 400))])
    model = mmstats.OLS(X[:, 2:5].sum(axis=1) - 3 * X[:, 1] + 0.3 * rng.normal(size=100), X)
    plain, iterated = (model.fit_regularized("scad", alpha=0.15, screen=s) for s in ("sis", "isis"))
    assert "x1" not in plain.selected
    assert iterated.selected == ["x1", "x2", "x3", "x4"]


@pytest.mark.parametrize("penalty", ["mcp", "sparse"])
def test_penalized_l2e_ignores_bad_leverage_points(penalty):
    rng = np.random.default_rng(0)
    X, truth = rng.normal(size=(200, 30)), np.r_[np.ones(5), np.zeros(25)]
    y = X @ truth + rng.normal(size=200)
    X[:30] += 5
    y[:30] += 5
    robust, plain = (
        kind(y, X).fit_regularized(penalty, folds=3, n_alphas=12)
        for kind in (mmstats.L2E, mmstats.OLS)
    )
    assert np.linalg.norm(robust.params - truth) < 0.6 < np.linalg.norm(plain.params - truth)
    assert set(robust.outliers().index) >= set(range(30))
