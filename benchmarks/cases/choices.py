"""Generalized linear, ordered and conditional logit fits from arrays, with their errors."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, ndtr, xlogy

import mmstats
from benchmarks import data
from benchmarks.harness import Case, Data, Peer, shape, sized

Array = np.ndarray
POLR = "with(polr(rank ~ X, method = '{}', Hess = TRUE), c(coefficients, zeta))"
CLOGIT = "clogit(y ~ X + strata(groups))$coefficients"


def positive(n: int, p: int, shape_of: float = 2.0) -> Data:
    rng = np.random.default_rng(0)
    X = data.design(n, p, rng)
    return Data(X=X, y=rng.gamma(shape_of, np.exp(X @ data.coefficients(p) / 2) / shape_of))


def ranks(n: int, p: int) -> Data:
    rng = np.random.default_rng(0)
    X = np.ascontiguousarray(data.design(n, p + 1, rng)[:, 1:])
    return Data(X=X, y=np.digitize(0.1 * X.sum(axis=1) + rng.logistic(size=n), [-2, -0.5, 0.5, 2]))


def grouped(n: int, p: int, size: int, choice: bool) -> Data:
    """One event a group, or a panel whose units have effects."""
    rng = np.random.default_rng(0)
    X = np.ascontiguousarray(data.design(n, p + 1, rng)[:, 1:])
    eta = 0.1 * X.sum(axis=1).reshape(-1, size)
    if choice:
        utility = eta + rng.gumbel(size=eta.shape)
        y = utility == utility.max(axis=1, keepdims=True)
    else:
        y = eta + rng.normal(size=(len(eta), 1)) + rng.logistic(size=eta.shape) > 0
    return Data(X=X, y=1.0 * y.ravel(), groups=np.arange(n) // size, size=size)


def with_errors(model: Any) -> Array:
    return model.fit().tidy()["estimate"].to_numpy()


def peer_glm(family: str, link: str, d: Data) -> Array:
    import statsmodels.api as sm

    family_type, link_type = getattr(sm.families, family), getattr(sm.families.links, link)
    return sm.GLM(d.y, d.X, family_type(link_type())).fit().params


def peer_ordered(link: str, d: Data) -> Array:
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    model = OrderedModel(d.y, d.X, distr=link)
    params = model.fit(method="bfgs", disp=0).params
    return np.append(params[: d.X.shape[1]], model.transform_threshold_params(params)[1:-1])


def peer_conditional(d: Data) -> Array:
    from statsmodels.discrete.conditional_models import ConditionalLogit

    return ConditionalLogit(d.y, d.X, groups=d.groups).fit().params


def row_loss(loss: Callable[[Array, Array], Array], d: Data, params: Array) -> float:
    return float(np.mean(loss(d.y, d.X @ params)))


def binary_loss(law: Callable[[Array], Array], y: Array, eta: Array) -> Array:
    return -xlogy(y, law(eta)) - xlogy(1 - y, law(-eta))


def ordered_loss(law: Callable[[Array], Array], d: Data, params: Array) -> float:
    slopes, cuts = np.split(np.ravel(params), [d.X.shape[1]])
    ends, eta = np.r_[-np.inf, cuts, np.inf], d.X @ slopes
    return float(-np.mean(np.log(law(ends[d.y + 1] - eta) - law(ends[d.y] - eta))))


def conditional_loss(d: Data, params: Array) -> float:
    """By the recursion for the sums over subsets."""
    eta, y = (d.X @ np.ravel(params)).reshape(-1, d.size), d.y.reshape(-1, d.size)
    sums = np.eye(d.size + 1)[0] * np.ones((len(y), 1))
    for odds in np.exp(eta.T):
        sums[:, 1:] += odds[:, None] * sums[:, :-1]
    own = sums[np.arange(len(y)), y.sum(axis=1).astype(int)]
    return float(np.mean(np.log(own) - (y * eta).sum(axis=1)))


GLMS = [
    ("Gaussian", "Identity", positive, lambda y, eta: (y - eta) ** 2),
    ("Binomial", "Logit", data.binary, partial(binary_loss, expit)),
    ("Binomial", "Probit", data.binary, partial(binary_loss, ndtr)),
    ("Poisson", "Log", data.counts, lambda y, eta: np.exp(eta) - y * eta + 1),
    ("Gamma", "Log", positive, lambda y, eta: y * np.exp(-eta) + eta),
    ("InverseGaussian", "Log", positive, lambda y, eta: (y * np.exp(-eta) - 1) ** 2 / y),
]


def cases(quick: bool) -> Iterator[Case]:
    ((n, p),) = sized(quick, (100_000, 20))
    for family, link, draw, loss in GLMS:
        yield Case(
            f"GLM, {family} with the {link.lower()} link, {shape(n, p)}",
            partial(draw, n, p),
            lambda d, f=family, k=link: with_errors(mmstats.GLM(d.y, d.X, f, link=k)),
            [Peer("statsmodels", partial(peer_glm, family, link), "statsmodels.api", target=3)],
            partial(row_loss, loss),
        )
    for link, method, law in (("logit", "logistic", expit), ("probit", "probit", ndtr)):
        yield Case(
            f"Ordered {link}, five classes, {shape(n, p)}",
            partial(ranks, n, p),
            lambda d, link=link: with_errors(mmstats.Ordered(d.y, d.X, link=link)),
            [
                Peer("statsmodels", partial(peer_ordered, link), "statsmodels.api", target=3),
                Peer("R polr", POLR.format(method), "MASS", "rank <- factor(y)", target=3),
            ],
            partial(ordered_loss, law),
        )
    for name, size, choice in (("choices of 5", 5, True), ("panel of 10 periods", 10, False)):
        yield Case(
            f"Conditional logit, {name}, {shape(n, p)}",
            partial(grouped, n, p, size, choice),
            lambda d: with_errors(mmstats.ConditionalLogit(d.y, d.X, groups=d.groups)),
            [
                Peer("statsmodels", peer_conditional, "statsmodels.api", target=3),
                Peer("R clogit", CLOGIT, "survival", target=3),
            ],
            conditional_loss,
        )
