"""Censored responses, from arrays: Tobit with its errors, and quantiles."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

import mmstats
from benchmarks import data
from benchmarks.harness import Case, Data, Peer, shape, sized

LEVELS = [0.25, 0.5, 0.75]
TOBIT = "{fit <- tobit(y ~ X - 1); c(coef(fit), fit$scale)}"
POWELL = 'coef(crq(Curv(y, limit, "left") ~ X - 1, taus = 0.5, method = "Powell"))'
PENG_HUANG = 'coef(crq(survival::Surv(y, status) ~ Z, method = "PengHuang"{}), c(0.25, 0.5, 0.75))'


def censored(n: int, p: int, at_random: bool = False) -> Data:
    """About three rows in ten are censored: at zero, or on the right at random."""
    rng = np.random.default_rng(0)
    X = data.design(n, p, rng)
    y = X @ data.coefficients(p) + rng.normal(size=n)
    y -= np.quantile(y, 0.3)
    if not at_random:
        return Data(X=X, y=y.clip(0), limit=np.zeros(n))
    end = y.mean() + y.std() * rng.normal(1, 1.6, n)
    return Data(X=X, y=np.minimum(y, end), status=1.0 * (y <= end))


def tobit(d: Data) -> np.ndarray:
    result = mmstats.Tobit(d.y, d.X).fit()
    return np.append(result.tidy()["estimate"], result.scale)


def tobit_loss(d: Data, estimates: np.ndarray) -> float:
    *coefs, scale = np.ravel(estimates)
    z = (d.y - d.X @ coefs) / scale
    return float(np.where(d.y > 0, z**2 / 2 + np.log(scale), -special.log_ndtr(z)).mean())


def powell_loss(d: Data, params: np.ndarray) -> float:
    return float(np.abs(d.y - (d.X @ np.ravel(params)).clip(0)).mean() / 2)


def cases(quick: bool) -> Iterator[Case]:
    for n, p in sized(quick, (100_000, 20)):
        peers = [Peer("R AER", TOBIT, "AER", target=3)]
        yield Case(f"Tobit, {shape(n, p)}", partial(censored, n, p), tobit, peers, tobit_loss)
    for n, p in sized(quick, (2000, 10), (10_000, 10)):
        yield Case(
            f"Powell's median, {shape(n, p)}",
            partial(censored, n, p),
            lambda d: mmstats.CensoredQuantReg(d.y, d.X, left=0).fit().params,
            [Peer("R crq", POWELL, "quantreg", target=5)],
            powell_loss,
        )
    for n, p in sized(quick, (10_000, 10)):
        peer = partial(Peer, needs="quantreg", setup="Z <- X[, -1]", same_objective=False)
        yield Case(
            f"Peng and Huang's quartiles, {shape(n, p)}",
            partial(censored, n, p, at_random=True),
            lambda d: mmstats.CensoredQuantReg(d.y, d.X, status=d.status).fit(LEVELS).params,
            [
                peer("R crq", PENG_HUANG.format(""), target=5),
                peer("R crq on our grid", PENG_HUANG.format(", grid = seq(0.004, 0.77, 0.01)")),
            ],
        )
