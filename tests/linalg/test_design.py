"""The design's factorization, its redundant columns, and its blocks."""

import numpy as np
import pytest
from scipy import sparse

from mmstats._linalg import order
from mmstats._linalg.design import Design, condition
from mmstats._linalg.matrix import positive_inverse
from mmstats._linalg.rows import Block, MemoryRows

RNG = np.random.default_rng(0)


def conditioned(*columns, intercept=0):
    X = np.column_stack(columns)
    return X, *condition(Design(MemoryRows(Block(X, X[:, 0]))), intercept)


def test_ordinary_columns_are_not_copied():
    X, design, _ = conditioned(np.ones(50), 1e9 * RNG.normal(size=50), 1e-6 * RNG.normal(size=50))
    assert design.rows.whole().X is X


def test_an_ill_conditioned_design_becomes_orthonormal():
    year = np.arange(2010.0, 2021).repeat(3)
    X, design, basis = conditioned(np.ones(33), year, year**2, year**3)
    assert list(basis.kept) == [0, 1, 2, 3]
    np.testing.assert_allclose(design.gram, np.eye(4), atol=1e-6)
    np.testing.assert_allclose(design.rows.whole().X @ basis.from_columns, X, rtol=1e-9)


def test_the_later_of_collinear_columns_are_dropped():
    a, b = 1e9 + RNG.normal(size=(2, 40))
    _, _, basis = conditioned(np.ones(40), a, np.zeros(40), b, a - b, np.full(40, 0.1), 0.3 * a)
    assert list(basis.kept) == [0, 1, 3]


def test_an_intercept_is_kept_wherever_it_stands():
    dummies = np.eye(3)[np.arange(30) % 3]
    assert list(conditioned(dummies, np.ones(30), intercept=3)[2].kept) == [0, 1, 3]


def test_blocks_cover_every_row_once():
    X, weights = RNG.normal(size=(150_000, 4)), RNG.random(150_000)
    rows = MemoryRows(Block(X, X[:, 0], weights))
    assert len(rows.map(len)) > 1
    assert np.array_equal(rows.per_row(lambda b: b.start + np.arange(len(b))), np.arange(150_000))
    np.testing.assert_allclose(Design(rows).gram, (X.T * weights) @ X / weights.sum(), atol=1e-13)


def test_the_inverse_is_blind_to_units():
    A, units = RNG.normal(size=(300, 120)), 10.0 ** RNG.integers(-9, 9, 120)
    inverse = positive_inverse((A * units).T @ (A * units)) * np.outer(units, units)
    np.testing.assert_allclose(inverse, np.linalg.inv(A.T @ A), atol=1e-13)


@pytest.mark.parametrize("n", [7, 8])
def test_counts_act_as_repeated_values(n):
    values, counts = RNG.normal(size=n), RNG.integers(1, 4, n)
    repeated, q = values.repeat(counts), np.array([0.1, 0.25, 0.9])
    assert order.median(values, counts) == pytest.approx(np.median(repeated))
    np.testing.assert_allclose(
        order.interpolated_quantile(values, q, counts), np.quantile(repeated, q)
    )
    expected = np.quantile(repeated, q, method="inverted_cdf")
    np.testing.assert_allclose(order.quantile(values, q, counts), expected)


def test_sparse_leverage_is_the_dense_one():
    X = np.eye(60)[RNG.integers(60, size=900)] * RNG.random((900, 1))
    X[:, 0], X[5] = RNG.normal(size=900), 0
    blocks = [Block(each, X[:, 0]) for each in (X, sparse.csr_array(X))]
    np.testing.assert_allclose(*(Design(MemoryRows(block)).leverage(block) for block in blocks))
