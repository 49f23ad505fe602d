"""Ordered logit and probit against R's polr, and on the inputs that users bring."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import mmstats
from tests.support.catalog import sample
from tests.support.likelihood import assert_close, is_separated, load, warns_of_separation

R = json.loads((Path(__file__).parents[1] / "reference" / "choices.json").read_text())["polr"]
FORMULA = "party_id ~ ideology + age + education + income"
LAWS = {"logit": stats.logistic, "probit": stats.norm}
WORDS = ["poor", "fair", "good", "best"]
every_link = pytest.mark.parametrize("link", LAWS)


def worded():
    frame = sample()
    return frame.assign(grade=np.array(WORDS)[frame["grade"].astype(int)])


@every_link
@pytest.mark.parametrize("case", ["plain", "weighted", "offset"])
def test_it_equals_polr(link, case):
    frame, peer = load("election"), R[link.replace("logit", "logistic")]
    arguments = {"weighted": {"freq_weights": 2 * frame["w"]}, "offset": {"offset": frame["w"] / 4}}
    model = mmstats.ordered(FORMULA, frame, link=link, **arguments.get(case, {}))
    result = model.fit()
    for name in ("params", "bse", "llf", "aic"):
        assert_close(getattr(result, name), peer[case][name], 1e-5, 1e-6)
    assert_close(result.predict()[:5], peer[case]["probabilities"], 1e-5)
    assert list(result.params.index[3:6]) == ["income", "0|1", "1|2"]
    if case == "plain":
        assert_close(model.fit(cov_type="HC0").bse, peer["robust"], 1e-5)
        assert_close(model.fit(cluster="g").bse, peer["cluster"], 1e-5)


@pytest.mark.parametrize(
    ("link", "function"), [("logit", mmstats.logit), ("probit", mmstats.probit)]
)
@pytest.mark.parametrize(
    "options", [{}, {"cluster": "firm"}, {"cluster": "firm", "cov_type": "CR3"}]
)
def test_two_classes_are_a_binary_model(link, function, options):
    ours = mmstats.ordered("event ~ x + z", sample(), link=link).fit(**options)
    other = function("event ~ x + z", sample()).fit(**options)
    assert_close(ours.params, np.roll(other.params, -1) * [1, 1, -1])
    assert_close(ours.bse[:2], other.bse[1:], 1e-3 if "cov_type" in options else 1e-6)
    assert_close([ours.llf, ours.llnull, ours.bic], [other.llf, other.llnull, other.bic])
    assert (ours.df_model, ours.df_resid) == (other.df_model, other.df_resid)


@every_link
def test_margins_and_predictions_are_those_of_each_class(link):
    frame, law = sample(), LAWS[link]
    result = mmstats.ordered("grade ~ x + z + event", frame, link=link).fit()
    X, covariance = frame[["x", "z", "event"]].to_numpy(), result.cov_params().to_numpy()

    def shares(params, X, function=law.cdf):
        return np.diff(
            function(np.r_[-np.inf, params[3:], np.inf][:, None] - X @ params[:3]), axis=0
        )

    def effects(params):
        smooth = -np.outer(shares(params, X, law.pdf).mean(axis=1), params[:2])
        high, low = (shares(params, np.c_[X[:, :2], np.full(len(X), end)]) for end in (1, 0))
        return np.c_[smooth, (high - low).mean(axis=1)].ravel()

    def errors(function):
        gradient = approx_fprime(result.params.to_numpy(), function, centered=True)
        return np.sqrt(np.diag(gradient @ covariance @ gradient.T))

    for found in (result.get_margeff(dummy=True), result.get_margeff(by="variable")):
        assert_close(found.margeff.T.ravel(), effects(result.params.to_numpy()), 1e-6, 1e-8)
        assert_close(found.margeff_se.T.ravel(), errors(effects), 1e-5)
    predicted = result.get_prediction(frame[:4])
    assert_close(predicted.se_mean, errors(lambda params: shares(params, X[:4]).ravel()), 1e-5)
    assert_close(result.predict(which="cumprob"), result.predict().cumsum(axis=1))
    assert (
        result.pred_table().sum(axis=1).tolist() == np.bincount(frame["grade"].astype(int)).tolist()
    )
    assert abs(result.resid_prob.mean()) < (1e-8 if link == "logit" else 0.01)


@pytest.mark.parametrize("dtype", ["str", "object", "category"])
def test_text_with_no_order_is_refused(dtype):
    frame = worded().astype({"grade": dtype})
    with pytest.raises(mmstats.DataError, match=r"'grade' has labels with no order.*ordered=True"):
        mmstats.ordered("grade ~ x", frame)
    with pytest.raises(mmstats.DataError, match="no order"):
        mmstats.Ordered(frame["grade"], frame[["x"]])


def test_an_order_that_is_given_is_kept():
    frame, expected = worded(), mmstats.ordered("grade ~ x + z", sample()).fit()
    ranked = frame.assign(grade=pd.Categorical(frame["grade"], ["unused", *WORDS], ordered=True))
    models = [
        mmstats.ordered("grade ~ x + z", ranked),
        mmstats.ordered("grade ~ 0 + x + z", ranked),
        mmstats.ordered("C(grade, levels=WORDS) ~ x + z", frame),
        mmstats.Ordered(ranked["grade"], frame[["x", "z"]]),
    ]
    for result in (model.fit() for model in models):
        assert_close(result.params, expected.params)
        assert list(result.cut_points.index) == ["poor|fair", "fair|good", "good|best"]
        assert list(result.predict().columns) == WORDS
    assert result.t_test("`fair|good` = `poor|fair`").pvalue < 1e-6
    binned = mmstats.ordered("bins ~ x", frame.assign(bins=pd.qcut(frame["y"], 3))).fit()
    binned.save(file := io.BytesIO())
    assert str(mmstats.load(io.BytesIO(file.getvalue())).summary()) == str(binned.summary())


def test_a_constant_among_the_columns_is_dropped():
    frame = sample().assign(one=1.0, a=lambda d: 1.0 * (d.g == "a"), rest=lambda d: 1 - d.a)
    with pytest.warns(mmstats.CollinearityWarning, match="'one', 'rest'"):
        result = mmstats.Ordered(frame["grade"], frame[["one", "x", "a", "rest"]]).fit()
    assert_close(result.params, mmstats.ordered("grade ~ x + a", frame).fit().params)
    assert_close(result.predict(frame[["one", "x", "a", "rest"]]), result.predict())


def test_tests_against_fewer_terms():
    full, small, none = (
        mmstats.ordered(f"grade ~ {t}", sample()).fit() for t in ("x + g", "x", "1")
    )
    assert_close(none.llf, full.llnull)
    assert_close(full.compare_lr_test(none), [full.llr, full.llr_pvalue, 3])
    assert_close(full.lr_test_terms().loc["g", "statistic"], 2 * (full.llf - small.llf))
    assert_close(small.lr_test_terms().loc["x", "statistic"], small.llr)
    held = full.model.fit_constrained("`1|2` - `0|1` = 0.5")
    assert_close(np.diff(held.cut_points)[0], 0.5)
    assert_close(full.compare_lr_test(held).statistic, 2 * (full.llf - held.llf))
    with pytest.raises(ValueError, match="different losses"):
        full.compare_lr_test(mmstats.ordered("grade ~ x", sample(), link="probit").fit())
    assert full.model.fit(full.params).convergence.iterations <= 1
    with pytest.raises(ValueError, match="which rise"):
        full.model.fit([0, 0, 0, 1, 0, 2])


@every_link
def test_a_penalty_spares_the_cut_points(link):
    frame = sample().assign(x=lambda d: d.x + 1e4)
    model = mmstats.ordered("grade ~ x + z + w", frame, link=link)
    null = LAWS[link].ppf(np.bincount(frame["grade"].astype(int)).cumsum()[:-1] / len(frame))
    assert_close(model.fit_regularized(alpha=10).params, [0, 0, 0, *null], 1e-6, 1e-8)
    X, codes = frame[["x", "z", "w"]].to_numpy(), frame["grade"].astype(int)
    means, spread = X.mean(axis=0), X.std(axis=0)

    def loss(params):
        cuts, eta = np.r_[-np.inf, params[3:], np.inf], (X - means) / spread @ params[:3]
        return -np.log(
            LAWS[link].cdf(cuts[codes + 1] - eta) - LAWS[link].cdf(cuts[codes] - eta)
        ).mean()

    found = model.fit_regularized(alpha=0.06).params.to_numpy()
    scaled = np.r_[found[:3] * spread, found[3:] - means @ found[:3]]
    gradient = approx_fprime(scaled, loss, centered=True)
    assert found[2] == 0 and abs(gradient[2]) < 0.06
    assert_close(np.delete(gradient, 2), [-0.06, 0.06, 0, 0, 0], 0, 1e-6)
    for penalty in ("ridge", "scad", "elastic_net", "group_lasso", "l0", "adaptive_lasso"):
        chosen = model.fit_regularized(penalty, n_alphas=8, folds=3)
        assert "x" in chosen.selected and np.all(np.diff(chosen.cut_points) > 0)


@every_link
@pytest.mark.parametrize("n", [150, 6000])
@pytest.mark.parametrize("mark", ["grade + z / 20", "grade == 3 and z > 0", "grade > 1"])
def test_separation_warns(link, n, mark):
    frame = sample(n).assign(mark=lambda d: 1.0 * d.eval(mark))
    model = mmstats.ordered(
        "grade ~ x + mark + bs(w, df=14)" if n > 150 else "grade ~ x + mark", frame, link=link
    )
    with pytest.warns(mmstats.SeparationWarning, match="'mark'"):
        result = model.fit()
    assert not result.convergence.converged and result.pvalues["mark"] > 0.5
    assert model.fit_regularized("ridge", alpha=0.01).convergence.converged


@every_link
def test_separation_is_found_exactly_where_it_is(link):
    verdicts = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.normal(size=14), np.arange(14) < 3]
        y = np.digitize(np.argsort(np.argsort(X @ [3, 1] + rng.logistic(size=14))), [5, 9])
        below, above = (np.c_[-X, np.eye(4)[y + k, 1:3]] for k in (1, 0))
        verdicts.append(is_separated(np.r_[below[y < 2], -above[y > 0]]))
        assert warns_of_separation(mmstats.Ordered(y, X, link=link)) == verdicts[-1], seed
    assert 0 < np.mean(verdicts) < 1


@every_link
def test_many_classes_rare_ones_and_a_far_row(link):
    frame = sample(3000).assign(rank=lambda d: (8 * d.y).round())
    frame.loc[0, "x"] = 60
    result = mmstats.ordered("rank ~ x + z", frame, link=link).fit()
    assert result.convergence.converged and result.cut_points.size > 45
    assert np.all(np.diff(result.cut_points) > 0) and np.isfinite(result.bse).all()
    assert_close(result.predict().sum(axis=1), 1)


def test_replicates_that_lose_a_class_are_counted():
    frame = sample()
    frame.loc[:1, "grade"] = 1.5
    result = mmstats.ordered("grade ~ x + z", frame).fit()
    with pytest.warns(mmstats.InferenceWarning, match="replicates failed"):
        drawn = result.bootstrap(60, seed=0)
    assert 2 <= drawn.draws["x"].isna().sum() <= 16
    assert_close(drawn.bse[:2], result.bse[:2], 0.3)


@pytest.mark.filterwarnings("ignore:.*replicates failed")
@pytest.mark.parametrize("lone", [1.5, 9])
def test_a_class_of_one_row_spoils_no_folds_or_replicates(lone):
    frame = sample()
    frame.loc[0, "grade"] = lone
    model = mmstats.ordered("grade ~ x + z", frame)
    chosen = model.fit_regularized(n_alphas=6, folds=3)
    assert "x" in chosen.selected and np.isfinite(chosen.path.scores["cv"]).all()
    for result in (chosen, model.fit()):
        cuts = result.bootstrap(15, seed=0).draws.dropna().to_numpy()[:, 2:]
        assert len(cuts) > 4 and np.all(np.diff(cuts) > 0) and cuts.max() < 10


@pytest.mark.parametrize(
    ("formula", "arguments", "words"),
    [
        ("y ~ x", {}, "distinct numbers"),
        ("grade ~ x", {"link": "logist"}, "Did you mean 'logit'"),
        ("grade ~ x | firm", {}, r"C\(name\)"),
        ("grade ~ increasing(x)", {}, "no shape terms"),
    ],
)
def test_bad_input_names_its_cause(formula, arguments, words):
    with pytest.raises(ValueError, match=words):
        mmstats.ordered(formula, sample(), **arguments).fit()
