"""Formulas and arrays over partitions mean what they mean in memory."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import mmstats
from tests.support.partitioned import assert_same_fit, cut, firms, gathered


@pytest.fixture
def pieces(frame):
    return cut(frame, 0, 1, 400, 0, 1500)


def test_the_default_scheduler_on_parquet_files_matches_statsmodels(frame, tmp_path):
    dd.from_pandas(frame, npartitions=11).to_parquet(tmp_path)
    with dask.config.set(scheduler=None):
        result = mmstats.ols("y ~ x1 * sector", dd.read_parquet(tmp_path)).fit(cluster="firm")
        bse, resid = result.bse, result.resid.compute()
    groups = {"groups": pd.factorize(frame.firm)[0]}
    expected = smf.ols("y ~ x1 * sector", frame).fit(cov_type="cluster", cov_kwds=groups)
    pd.testing.assert_series_equal(result.params, expected.params)
    pd.testing.assert_series_equal(bse, expected.bse)
    np.testing.assert_allclose(resid, expected.resid)


@pytest.mark.parametrize(
    "right",
    [
        "C(year) + x1:sector",
        "C(sector, Sum) + np.log(w) + I(x2 > 0)",
        "center(x2) + standardize(x1)",
        "center(standardize(x2) ** 2)",
        "bs(x2, df=6)",
        "bs(x1, df=3) + bs(w, knots=[1.0], degree=1)",
        "0 + cr(x1, df=4)",
        "cr(x1, df=3, constraints='center') + cc(w, knots=[1, 1.5], constraints='center')",
        "te(cr(x1, df=3), cr(w, df=3), constraints='center')",
        "0 + sector + x1",
        "I(x2.fillna(0)) + pd.cut(x1, [-9, 0, 1, 9])",
    ],
)
def test_levels_and_transforms_are_learnt_over_all_partitions(frame, pieces, right):
    ours, expected = (mmstats.ols(f"y ~ {right}", data).fit() for data in (pieces, frame))
    assert_same_fit(ours, expected)
    pd.testing.assert_series_equal(ours.predict(frame.iloc[:50]), expected.predict(frame.iloc[:50]))


def test_spline_knots_are_found_without_gathering_the_column(caplog):
    frame = firms(400_000)[["y", "x1"]]
    ours = mmstats.ols("y ~ bs(x1, df=5)", dd.from_pandas(frame, npartitions=3))
    assert max(gathered(caplog)) < frame.x1.nbytes / 4
    assert_same_fit(ours.fit(), mmstats.ols("y ~ bs(x1, df=5)", frame).fit())


@pytest.mark.parametrize(
    "term",
    ["I(x1 - x1.mean())", "x1.shift()", "x1.rank()", "pd.qcut(x1, 2)", "x2.fillna(x2.mean())"],
)
def test_a_term_that_looks_at_other_rows_is_refused(frame, term):
    with pytest.raises(mmstats.FormulaError, match=r"depends on other rows.*center\(\)"):
        mmstats.ols(f"y ~ {term}", cut(frame, 1000, 1000))


@pytest.mark.parametrize(
    "rare",
    ["x1 > x1.quantile(.9)", "x1 > x1.quantile(.999)", "year == year.max()", "x1.rank() < 5"],
)
def test_a_rare_condition_that_looks_at_other_rows_is_refused(frame, rare):
    pieces = cut(frame, 1000, 1000)
    for formula, subset in ((f"y ~ I({rare})", None), ("y ~ x2", f"~({rare})")):
        with pytest.raises(mmstats.FormulaError, match="depends on other rows"):
            mmstats.ols(formula, pieces, subset=subset)


def test_clusters_that_the_dot_took_in_are_warned_of(frame):
    with pytest.warns(mmstats.DataWarning, match="also serves as cluster"):
        mmstats.ols("y ~ .", cut(frame[["y", "x1", "year"]], 1000)).fit(cluster="year")


def test_an_empty_cell_has_no_prediction(frame):
    rows = frame[(frame.sector != "farm") | (frame.choice != "bus")]
    with pytest.warns(mmstats.errors.CollinearityWarning):
        fit = mmstats.ols("y ~ sector * choice", cut(rows, 1000)).fit()
    with pytest.warns(mmstats.errors.InferenceWarning, match="do not identify"):
        predicted = fit.predict(cut(frame, 1000)).compute()
    assert predicted.dropna().index.equals(rows.index)


def test_looking_at_other_rows_is_noticed_where_a_partition_has_one_value(frame):
    ordered = frame.sort_values("year")
    by_year = cut(ordered, *ordered.groupby("year").size()[:-1])
    with pytest.raises(mmstats.FormulaError, match="depends on other rows"):
        mmstats.ols("y ~ I(year - year.min())", by_year)
    with pytest.raises(mmstats.FormulaError, match=r"subset=.* depends on other rows"):
        mmstats.ols("y ~ x1", cut(frame, 1000), subset="x1 > x1.mean()")


def test_a_stateful_transform_that_cannot_be_merged_is_refused(pieces):
    class Own:
        memorize_chunk = memorize_finish = transform = lambda self, x=None: x

    own = patsy.stateful_transform(Own)  # noqa: F841
    with pytest.raises(NotImplementedError, match=r"own\(x1\).*Compute it as a column"):
        mmstats.ols("y ~ own(x1)", pieces)


def test_dropped_rows_are_counted(frame):
    frame = frame.copy()
    frame.iloc[:300, frame.columns.get_loc("sector")] = None
    result = mmstats.ols("y ~ x2 + sector", cut(frame, 300), freq_weights="times").fit()
    complete = frame.x2.notna() & frame.sector.notna()
    text = " ".join(str(result.summary()).split())
    assert f"{(~complete).sum()} rows were dropped for missing values" in text
    assert f"{(complete & (frame.times == 0)).sum()} rows were dropped for zero weight" in text
    assert result.nobs == frame.times[complete].sum()


def test_categories_keep_their_order_and_lose_their_unused_levels(frame):
    order = ["shop", "none", "bank", "farm", "mill"]
    frame = frame.assign(sector=pd.Categorical(frame.sector, order))
    result = mmstats.ols("y ~ sector", cut(frame, 500)).fit()
    assert list(result.params.index[1:]) == [f"sector[T.{level}]" for level in order[2:]]


@pytest.mark.parametrize("model", ["ols", "quantreg", "l2e"])
@pytest.mark.parametrize("argument", [{"weights": "w"}, {"freq_weights": "times"}])
def test_weights_by_name_and_as_a_series(frame, pieces, model, argument):
    build = getattr(mmstats, model)
    expected = build("y ~ x1 + x2", frame, **argument).fit()
    series = {key: pieces[name] * 1.0 for key, name in argument.items()}
    for given in (argument, series):
        assert_same_fit(build("y ~ x1 + x2", pieces, **given).fit(), expected)


def test_subsets_dots_and_dropped_columns(frame, pieces):
    since = 2000
    expected = mmstats.ols("y ~ x1 + x2", frame[frame.year > since]).fit()
    for subset in ("year > since", pieces.year > since):
        assert_same_fit(mmstats.ols("y ~ x1 + x2", pieces, subset=subset).fit(), expected)
    narrow = pieces[pieces.year > since][["y", "x1", "x2", "w"]]
    assert_same_fit(mmstats.ols("y ~ .", narrow, drop_cols=["w"]).fit(), expected)


def test_collinear_and_badly_scaled_columns(frame, pieces):
    formula = "I(y + 1e7) ~ year + I(year**2) + I(year**3) + x1 + I(2 * x1)"
    with pytest.warns(mmstats.CollinearityWarning):
        ours, expected = (mmstats.quantreg(formula, data).fit(q=0.4111) for data in (pieces, frame))
    assert ours.dropped_columns == expected.dropped_columns
    np.testing.assert_allclose(ours.fittedvalues.compute(), expected.fittedvalues, rtol=1e-12)


def test_a_factor_with_many_levels_stays_sparse():
    frame = firms(20_000)
    fits = [
        mmstats.ols("y ~ x1 + firm", data).fit(cov_type="HC1") for data in (cut(frame, 7), frame)
    ]
    assert hasattr(fits[0].model.data.source.sample(10).X, "tocsr")
    assert_same_fit(*fits)


def test_a_column_of_ones_is_the_intercept_only_if_it_is_one_everywhere(frame):
    frame = frame.assign(nearly=np.where(np.arange(len(frame)) < 2990, 1.0, 2.0), one=1.0)
    ours, expected = (mmstats.ols("y ~ 0 + nearly + one", d) for d in (cut(frame, 900), frame))
    assert ours.data.intercept == expected.data.intercept == 1


def test_dask_arrays_in_any_chunks(frame):
    X = np.column_stack([frame.x1, np.ones(len(frame)), frame.x2])
    y, w, years = frame.y.to_numpy(), frame.w.to_numpy(), frame.year.to_numpy()
    lazy = da.from_array(X, chunks=((1000, 0, 2000), 2))
    ours = mmstats.L2E(da.from_array(y, 777), lazy, weights=da.from_array(w, 500))
    ours = ours.fit(cluster=da.from_array(years, lazy.chunks[:1]))
    expected = mmstats.L2E(y, X, weights=w).fit(cluster=years)
    assert_same_fit(ours, expected)
    pd.testing.assert_series_equal(ours.resid.compute(), expected.resid)
    pd.testing.assert_frame_equal(ours.outliers(), expected.outliers())
    np.testing.assert_allclose(ours.predict(lazy).compute(), expected.predict(X))


def test_a_dask_series_and_frame_in_the_classes(frame, pieces):
    fits = [mmstats.OLS(d.y, d[["x1", "x2"]].assign(const=1.0)).fit() for d in (pieces, frame)]
    assert_same_fit(*fits)
    assert fits[0].rsquared == pytest.approx(fits[1].rsquared)
    unknown_lengths = mmstats.OLS(pieces.y.values, pieces[["x1", "x2"]].assign(c=1.0).values).fit()
    np.testing.assert_allclose(unknown_lengths.params, fits[1].params)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda d: mmstats.ols("y ~ x11", d), mmstats.FormulaError, "Did you mean 'x1'"),
        (lambda d: mmstats.ols("y ~ x1", d, weights="ww"), mmstats.DataError, "Did you mean 'w'"),
        (lambda d: mmstats.ols("y ~ np.log(times)", d), mmstats.DataError, "is infinite in row"),
        (lambda d: mmstats.ols("y ~ x1", d[d.w < 0]), mmstats.DataError, "No rows are left"),
        (
            lambda d: mmstats.ols("y ~ x1", d, weights=np.ones(3000)),
            mmstats.DataError,
            "Dask series",
        ),
        (
            lambda d: mmstats.ols("y ~ x1", d, weights=d.w.repartition(npartitions=2)),
            mmstats.DataError,
            "weights has 2 partitions, but the data have 6",
        ),
        (
            lambda d: mmstats.ols("y ~ x1", d).fit(cluster="x2"),
            mmstats.DataError,
            "'x2' is missing",
        ),
        (lambda d: mmstats.OLS(d.y, np.ones((3000, 1))), mmstats.DataError, "both be Dask"),
        (lambda d: mmstats.ols("y ~ x1", d.y), TypeError, "must be a Dask DataFrame"),
    ],
)
def test_bad_input_is_named(pieces, build, error, words):
    with pytest.raises(error, match=words):
        build(pieces)


def test_data_that_change_between_passes_are_an_error(frame, tmp_path):
    frame.to_csv(tmp_path / "rows.csv")
    data = dd.read_csv(tmp_path / "rows.csv", blocksize=None)
    model = mmstats.ols("y ~ x1", data)
    frame.iloc[:100].to_csv(tmp_path / "rows.csv")
    with pytest.raises(mmstats.DataError, match=r"had 3,000 usable rows .* now has 100"):
        model.fit()
