"""Conditional logit against R's clogit and against enumeration, with groups as its units."""

import io
import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from statsmodels.tools.numdiff import approx_fprime

import mmstats
from mmstats._linalg.rows import Block
from mmstats._losses.conditional import ConditionalLogistic
from tests.support.catalog import sample
from tests.support.likelihood import assert_close, is_separated, load, warns_of_separation

R = json.loads((Path(__file__).parents[1] / "reference" / "choices.json").read_text())["clogit"]


def sets():
    rows = load("wagepan").query("year >= 1980 + nr % 5")
    best = rows.index.isin(rows.groupby("nr")["lwage"].idxmax())
    return rows.assign(best=best, weight=1 + rows["nr"] % 3)


def data(n=300):
    frame = sample(n).assign(unit=np.arange(n) % (n // 5))
    return frame.assign(v=1 + frame["unit"] % 3, region=frame["unit"] // 2)


def model(right="x + z + g", frame=None, **arguments):
    frame = data() if frame is None else frame
    return mmstats.conditional_logit(f"event ~ {right}", frame, **{"groups": "unit"} | arguments)


def assert_is(result, case, names=("params", "bse", "llf", "llnull")):
    for name in names:
        assert_close(getattr(result, name), R[case][name], 1e-6)


def test_it_equals_clogit():
    panel, mroz, fit = load("wagepan"), load("mroz"), mmstats.conditional_logit
    assert_is(fit("union ~ married + lwage + exper", panel, groups="nr").fit(), "panel")
    assert_is(fit("union ~ married + lwage", panel, groups="nr", offset="w").fit(), "offset")
    X, rows = mroz[["educ", "age", "kidslt6"]], np.arange(1, 754)
    for case, groups in {"uneven": np.sqrt(rows * 37 % 753) // 1, "large": rows % 3}.items():
        assert_is(mmstats.ConditionalLogit(mroz["inlf"], X, groups=groups).fit(), case)
    formula = "best ~ union + married + exper"
    choice = fit(formula, sets(), groups="nr")
    assert_is(choice.fit(), "choice")
    assert_is(choice.fit(cov_type="HC0"), "robust")
    assert_is(
        fit(formula, sets(), groups="nr", weights="weight").fit(), "weighted", ["params", "bse"]
    )


@pytest.mark.parametrize("spread", [0.0, 1.0, 30.0, 500.0])
def test_the_loss_is_the_sum_over_subsets(spread):
    rng = np.random.default_rng(0)
    shapes = [(size, count) for size in (2, 3, 7, 8, 11) for count in range(1, size)]
    groups = np.repeat(np.arange(len(shapes)), [size for size, _ in shapes])
    y = np.concatenate([rng.permutation(size) < count for size, count in shapes]).astype(float)
    eta, weights = spread * rng.normal(size=y.size), 1.0 + groups % 3
    value, slope, hessian = 0.0, np.zeros(y.size), np.zeros((y.size, y.size))
    for code, (size, count) in enumerate(shapes):
        rows, weight = np.flatnonzero(groups == code), 1.0 + code % 3
        subsets = np.array([np.isin(range(size), s) for s in combinations(range(size), count)])
        chances = softmax(subsets @ eta[rows])
        value += weight * (logsumexp(subsets @ eta[rows]) - y[rows] @ eta[rows])
        slope[rows], gaps = weight * (chances @ subsets - y[rows]), subsets - chances @ subsets
        hessian[np.ix_(rows, rows)] = weight * gaps.T * chances @ gaps
    order = rng.permutation(y.size)
    block = Block(np.eye(y.size), y, weights, extra={"groups": groups}).take(order)
    loss, eta = ConditionalLogistic(), eta[order]
    assert_close(loss.coupled_totals(block, eta)[0], value, 1e-12)
    assert_close(loss.coupled_totals(block, eta)[1], slope[order], 0, 1e-11)
    assert_close(loss.hessian(block, eta, eta[:0]), hessian, 0, 1e-11)
    assert_close(loss.hessian_times(block, eta, block.X.T) @ block.X, hessian, 0, 1e-11)


def test_vast_groups_give_the_logit_with_their_dummies():
    frame = sample(30_000)
    ours = model("x + z", frame, groups="g").fit()
    other = mmstats.logit("event ~ x + z + g", frame).fit()
    assert_close(ours.params, other.params[["x", "z"]], 3e-4)
    assert_close(ours.bse, other.bse[["x", "z"]], 3e-4)


def test_groups_and_columns_without_variation_are_dropped_and_counted():
    panel = load("wagepan")
    shares = panel.groupby("nr")["union"].mean()
    flat = int(shares.isin([0, 1]).sum())
    with pytest.warns(mmstats.CollinearityWarning, match="constant within every group: 'educ'"):
        result = mmstats.conditional_logit("union ~ married + educ", panel, groups="nr").fit()
    assert (result.n_groups, result.nobs) == (545 - flat, 8 * (545 - flat))
    assert f"{flat} groups were dropped" in " ".join(str(result.summary()).split())
    with pytest.raises(mmstats.DataError, match=r"No rows are left.*never varies"):
        mmstats.conditional_logit("black ~ married", panel, groups="nr")


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}, {"cluster": "region"}], ids=str)
def test_frequency_weights_repeat_whole_groups(options):
    frame = data()
    copies = pd.concat([frame[frame.v > k].assign(copy=k) for k in range(3)], ignore_index=True)
    counted = model(freq_weights="v").fit(**options)
    repeated = model(frame=copies, groups=["unit", "copy"]).fit(**options)
    for name in ("params", "bse", "llf", "nobs", "n_groups", "bic"):
        assert_close(getattr(counted, name), getattr(repeated, name))
    assert_close(repeated.predict(copies).loc[repeated.predict().index], repeated.predict())


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild"])
def test_the_bootstrap_draws_groups(method):
    result = model("x + z", freq_weights="v").fit(cov_type="HC0")
    drawn = result.bootstrap(80, method, seed=0)
    assert_close(drawn.bse, result.bse, 0.25)
    assert "over groups" in " ".join(str(drawn.summary()).split())
    assert drawn.conf_int(method="bca").notna().all(axis=None)


def test_tests_and_errors_for_few_clusters():
    full, small = model().fit(), model("x + z").fit()
    assert_close(full.compare_lr_test(small).statistic, 2 * (full.llf - small.llf))
    assert_close(full.lr_test_terms().loc["g", "statistic"], 2 * (full.llf - small.llf))
    assert_close(model().fit_constrained("z = 0").llf, model("x + g").fit().llf)
    clustered, frame = model("x + z").fit(cluster="region", cov_type="CR3"), data()
    left_out = [model("x + z", frame[frame.region != k]).fit().params for k in range(30)]
    assert_close(
        clustered.bse, np.sqrt(((left_out - small.params.to_numpy()) ** 2).sum(axis=0)), 1e-5
    )
    wild = clustered.wild_cluster_test("z = -0.2", reps=999, seed=0).pvalue
    assert wild == pytest.approx(float(clustered.t_test("z = -0.2").pvalue), abs=0.08)


def test_penalties_hold_out_whole_groups():
    built, frame = model("x + z + w"), data()
    assert_close(built.fit_regularized(alpha=1e-10).params, built.fit().params, 1e-5)
    folds = frame["unit"] % 2
    scores = built.fit_path(alphas=[1e-9], folds=folds).scores["cv"]
    halves = [model("x + z + w", frame[folds == k]) for k in (0, 1)]
    held = [a.fit(b.fit().params, maxiter=0, tol=0.99).llf for a, b in (halves, halves[::-1])]
    assert_close(scores, -sum(held) / built.fit().nobs, 1e-3)
    chosen = built.fit_regularized("scad", n_alphas=10, folds=3)
    assert "x" in chosen.selected and chosen.bootstrap(5, seed=0).draws.notna().all(axis=None)
    assert_close(chosen.debias().bse, built.fit().bse)


def test_margins_and_predictions_are_those_of_a_choice():
    rows = sets()[:300]
    result = mmstats.conditional_logit("best ~ exper + hours", rows, groups="nr").fit()
    X, codes = rows[["exper", "hours"]].to_numpy() / [1, 1000], pd.factorize(rows["nr"])[0]
    units = np.array([1, 1000])
    at, covariance = result.params.to_numpy() * units, result.cov_params() * np.outer(units, units)

    def shares(params):
        return (odds := np.exp(X @ params)) / np.bincount(codes, odds)[codes]

    def effects(params):
        return np.mean(shares(params) * (1 - shares(params))) * params / units

    def errors(function):
        gradient = approx_fprime(at, function, centered=True)
        return np.sqrt(np.einsum("ij,jk,ik->i", gradient, covariance, gradient))

    for found in (result.get_margeff(), result.get_margeff(by="variable")):
        assert_close(found.margeff, effects(at))
        assert_close(found.margeff_se, errors(effects), 1e-5)
    result.save(file := io.BytesIO())
    loaded = mmstats.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(result.summary())
    assert_close(loaded.predict(rows.assign(nr=-rows["nr"])), shares(at))
    assert_close(loaded.get_prediction(rows).se_mean, errors(shares), 1e-5)
    assert_close(result.resid, rows["best"] - shares(at))
    gap = result.predict(rows[:3].assign(exper=[1, np.nan, 2]))
    assert gap.isna().tolist() == [False, True, False] and gap.sum() == pytest.approx(1)


@pytest.mark.parametrize("mark", ["event + z / 20", "event * (z > 1)", "event + unit"])
def test_separation_warns(mark):
    built = model("x + mark", data().assign(mark=lambda d: d.eval(mark)))
    with pytest.warns(mmstats.SeparationWarning, match="'mark'"):
        result = built.fit()
    assert not result.convergence.converged and result.pvalues["mark"] > 0.5
    assert built.fit_regularized("ridge", alpha=0.01).convergence.converged


def test_separation_is_found_exactly_where_it_is():
    verdicts, groups = [], np.arange(20) // 5
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.normal(size=20), np.arange(20) % 4 == 0]
        ranks = np.argsort(np.argsort((X @ [2, 1] + rng.logistic(size=20)).reshape(4, 5))).ravel()
        y = ranks > groups
        events, others = np.nonzero((y[:, None] > y) & (groups[:, None] == groups))
        verdicts.append(is_separated(X[events] - X[others]))
        assert warns_of_separation(mmstats.ConditionalLogit(y, X, groups=groups)) == verdicts[-1], (
            seed
        )
    assert 0 < np.mean(verdicts) < 1


def test_messy_rows_labels_and_units_change_nothing():
    frame = data()
    expected = model(frame=frame.drop([3, 8, 20]), weights="v").fit()
    messy = frame.assign(
        event=np.where(frame["event"], "yes", "no"),
        unit="set " + frame["unit"].astype(str),
        x=frame["x"] * 1e9 + 1e12 * frame["unit"],
        v=frame["v"] * 1e6,
    ).convert_dtypes()
    messy.loc[3, "unit"], messy.loc[8, "z"], messy.loc[20, "v"] = None, pd.NA, 0
    messy = messy.sample(frac=1, random_state=0).rename(index="row {}".format)
    before = messy.copy()
    result = model(frame=messy, weights="v").fit()
    assert_close(result.tvalues, expected.tvalues)
    assert_close(result.resid.loc[[f"row {k}" for k in expected.resid.index]], expected.resid)
    text = " ".join(str(result.summary()).split())
    assert "The event is event = yes" in text and "2 rows were dropped for missing" in text
    pd.testing.assert_frame_equal(messy, before)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model(groups=None), "needs groups="),
        (lambda: model(weights="w"), "weights apply to whole groups"),
        (lambda: model(frame=data().assign(event=lambda d: d.event / 2)), "proportion"),
        (lambda: model("x | firm"), "groups="),
        (lambda: model("increasing(x)"), "no shape terms"),
        (lambda: model().fit(cluster="g"), "cluster must keep each of the model's groups whole"),
        (lambda: model().fit(cov_type="HAC"), "cov_type must be one of"),
        (lambda: model().fit().bootstrap(groups="g"), "whole"),
        (lambda: model().fit().bootstrap(method="block"), "resample groups"),
        (lambda: model().fit_regularized(folds="g"), "folds must keep"),
        (lambda: model().fit().plot_fit("x"), "no curve"),
        (lambda: model().fit().get_margeff(at="mean"), "whole group"),
        (lambda: model(groups=data()["unit"]).fit().predict(data()), "pass groups="),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()
