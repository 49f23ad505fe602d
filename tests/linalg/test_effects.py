"""The effects' algebra, against the matrix of dummies."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmstats._linalg.effects import Effects, schur
from tests.support.effects import DESIGNS, dummies, factor, panel


def weights_of(kind, n, rng):
    if kind == "none":
        return None
    return rng.exponential(size=n) * (rng.random(n) > (0.4 if kind == "zeros" else 0))


@pytest.mark.parametrize("method", ["dense", "cg", "implicit", "lu"])
@pytest.mark.parametrize("kind", ["none", "positive", "zeros"])
@pytest.mark.parametrize("design", DESIGNS)
def test_every_method_leaves_the_residuals_of_the_dummies(design, kind, method, monkeypatch):
    monkeypatch.setattr(schur.Schur, "_first_method", lambda _: method.replace("implicit", "cg"))
    if method == "implicit":
        monkeypatch.setattr(schur.Schur, "_cost", 10)
    rng, effects = np.random.default_rng(1), panel(design)
    D, weights = dummies(effects), weights_of(kind, effects.n_rows, rng)
    root = np.ones(len(D)) if weights is None else np.sqrt(weights)
    values = np.array([rng.normal(size=len(D)), D @ rng.normal(size=effects.size), 0 * root, root])
    basis, sizes, _ = np.linalg.svd(D * root[:, None], full_matrices=False)
    basis = basis[:, sizes > 1e-10 * sizes[0]]
    expected = values * root - (values * root) @ basis @ basis.T
    normal = effects.normal(weights)
    assert_allclose(normal.partial_out(values) * root, expected, atol=1e-9)
    assert_allclose((values[0] - D @ normal.solve(values[0])) * root, expected[0], atol=1e-9)
    if method == "dense":
        assert_allclose(normal.leverage(), np.sum(basis**2, axis=1), atol=1e-9)


@pytest.mark.parametrize("design", DESIGNS)
def test_rank_and_products(design):
    effects = pickle.loads(pickle.dumps(panel(design)))
    D, alpha = dummies(effects), np.random.default_rng(0).normal(size=effects.size)
    assert effects.rank == np.linalg.matrix_rank(D)
    assert_allclose(effects.times(alpha), D @ alpha, atol=1e-12)
    normalized = np.concatenate([table.ravel() for table in effects.split(alpha)])
    assert_allclose(D @ normalized, D @ alpha, atol=1e-12)


def test_each_connected_set_has_a_reference():
    effects = Effects([factor([0, 0, 1, 1, 2, 2]), factor([0, 1, 0, 1, 3, 2])])
    units, periods = effects.split(np.arange(7.0))
    assert_array_equal(units[:, 0], [3, 4, 7])
    assert_array_equal(periods[:, 0], [0, 1, 0, 1])


@pytest.mark.parametrize("links", ["random", "few", "ring", "lattice"])
def test_large_designs_recover_a_known_residual(links):
    rng, units, firms = np.random.default_rng(2), 10_000, 1600
    unit, year = np.divmod(np.arange(4 * units), 4)
    home, moves = unit % firms, (rng.random(units) < 0.3)[unit] & (year > 1)
    away = {
        "random": rng.integers(firms, size=unit.size),
        "few": rng.integers(firms, size=units)[unit],
        "ring": home + 1,
        "lattice": home + rng.choice([1, 40], units)[unit],
    }[links]
    firm = np.where(moves | (links == "random"), away % firms, home)
    effects = Effects(factor(np.tile(codes, 2)) for codes in (unit, year, firm))
    noise = rng.normal(size=unit.size)
    resid = np.append(noise, -noise)
    values = resid + effects.times(rng.normal(size=effects.size))
    assert_allclose(effects.normal().partial_out(values), resid, atol=1e-9)
    assert effects.rank == Effects(effects.terms[::2]).rank + 3


def test_singletons_are_dropped_repeatedly_and_counts_count():
    effects = Effects([factor([0, 1, 1, 2, 2, 3, 3]), factor([0, 0, 1, 1, 2, 2, 2])])
    assert_array_equal(effects.singletons(), [1, 1, 1, 1, 1, 0, 0])
    assert not effects.singletons(np.array([2.0, 1, 1, 1, 1, 1, 1])).any()
    kept = effects.take(~effects.singletons())
    assert [term.n_levels for term in kept.terms] == [1, 1]
    assert Effects([factor(np.arange(4)), factor([0, 0, 1, 1])]).singletons().all()


def test_leverage_is_refused_when_too_costly():
    codes = np.arange(20_000)
    with pytest.raises(NotImplementedError, match="HC1"):
        Effects([factor(codes // 2), factor(codes % 7001)]).normal().leverage()
