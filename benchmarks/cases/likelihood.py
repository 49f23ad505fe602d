"""Multinomial, logit, M-estimator and survival fits from arrays, estimates only."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks import data, objectives
from benchmarks.harness import Case, Data, Peer, shape, sized

GLMNET = 'sapply(coef(glmnet(Z, classes, "multinomial", lambda = 0, thresh = 1e-9)), as.vector)'
COXPH = 'coxph(Surv(y, status) ~ X, ties = "breslow", timefix = FALSE)$coefficients'


def statsmodels(name: str, d: Data, **options: object) -> np.ndarray:
    import statsmodels.api as sm

    return getattr(sm, name)(d.y, d.X).fit(**options).params


def scikit_learn(d: Data) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression

    fit = LogisticRegression(C=np.inf, tol=1e-5, max_iter=1000).fit(d.X[:, 1:], d.y)
    return np.vstack([fit.intercept_, fit.coef_.T])


def logistic_loss(d: Data, params: np.ndarray) -> float:
    eta = d.X @ params
    return float(np.mean(np.logaddexp(0, eta) - d.y * eta))


def huber_loss(d: Data, params: np.ndarray) -> float:
    """Huber's loss at the residuals' own normalised median, in the units of y squared."""
    size = np.abs(d.y - d.X @ params)
    capped = np.minimum(size, 1.345 * np.median(size) / 0.6744897501960817)
    return float(np.mean(capped * (size - capped / 2)))


def cox_loss(d: Data, params: np.ndarray) -> float:
    """For times without ties."""
    order = np.argsort(-d.y)
    eta = (d.X @ np.ravel(params))[order]
    return float(np.mean(d.status[order] * (np.logaddexp.accumulate(eta) - eta)))


def cox(d: Data) -> np.ndarray:
    # With its errors, which coxph cannot leave out.
    result = mmstats.Cox(d.y, d.X, d.status).fit()
    return result.tidy()["estimate"].to_numpy()


def beside_cox(size: tuple[int, int], cox_size: tuple[int, int]) -> Data:
    return Data(**vars(data.survival(*size)), larger=data.survival(*cox_size))


def cases(quick: bool) -> Iterator[Case]:
    for n, p in sized(quick, (30_000, 30), (90_000, 90)):
        goal = {"goal": 8} if p == 90 else {}
        setup = "Z <- X[, -1]; classes <- factor(y)"
        yield Case(
            f"Multinomial, five classes, {shape(n, p)}",
            partial(data.multinomial, n, p),
            lambda d: mmstats.Multinomial(d.y, d.X).fit().params,
            [
                Peer(
                    "statsmodels",
                    partial(statsmodels, "MNLogit", disp=0),
                    "statsmodels.api",
                    target=5,
                    limit=30,
                    **goal,
                ),
                Peer("scikit-learn", scikit_learn, "sklearn.linear_model", target=5, **goal),
                Peer("R glmnet", GLMNET, "glmnet", setup, target=2, limit=30, **goal),
            ],
            objectives.multinomial,
            memory=3,
        )
    for n, p in sized(quick, (1_000_000, 20)):
        yield Case(
            f"Logit, {shape(n, p)}",
            partial(data.binary, n, p),
            lambda d: mmstats.Logit(d.y, d.X).fit().params,
            [
                Peer(
                    "statsmodels",
                    partial(statsmodels, "Logit", disp=0),
                    "statsmodels.api",
                    target=4,
                )
            ],
            logistic_loss,
            memory=3,
        )
    for n, p in sized(quick, (200_000, 20)):
        yield Case(
            f"Huber M-estimate, {shape(n, p)}",
            partial(data.contaminated, n, p),
            lambda d: mmstats.RLM(d.y, d.X).fit().params,
            [Peer("statsmodels", partial(statsmodels, "RLM"), "statsmodels.api", target=4)],
            huber_loss,
            memory=3,
        )
    (cox_size,), (aft_size,) = sized(quick, (100_000, 20)), sized(quick, (20_000, 10))
    yield Case(
        f"Cox with errors, {shape(*cox_size)}",
        partial(data.survival, *cox_size),
        cox,
        [Peer("R coxph", COXPH, "survival", target=1)],
        cox_loss,
        memory=3,
    )
    yield Case(
        f"Exact Gehan AFT, {shape(*aft_size)}",
        partial(beside_cox, aft_size, cox_size),
        lambda d: mmstats.AFT(d.y, d.X, d.status).fit().params,
        [
            Peer(
                f"our Cox, {shape(*cox_size)}",
                lambda d: cox(d.larger),
                target=1 / 10,
                same_objective=False,
            )
        ],
        memory=3,
    )
