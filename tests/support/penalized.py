"""Small data for every model, and each loss and penalty written out apart from the package."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import gammaln, logsumexp

import mmstats

LEVELS = np.array([0.25, 0.5, 0.75])
CONVEX_MODELS = ("ols", "logit", "poisson", "multinomial", "cox", "huber", "smoothed")
KINKED_MODELS = ("quantile", "composite", "aft")
MODELS = (*CONVEX_MODELS, *KINKED_MODELS, "l2e", "bisquare")
QUANTILE, BANDWIDTH, SCALE = 0.3, 0.5, 1.2


@dataclass
class Sample:
    """``X`` has no column of ones; the model's design adds one where it has an intercept."""

    kind: str
    X: np.ndarray
    y: np.ndarray
    status: np.ndarray

    @property
    def has_intercept(self):
        return self.kind not in ("cox", "aft")

    @property
    def design(self):
        return np.column_stack([np.ones(len(self.y)), self.X]) if self.has_intercept else self.X

    @property
    def own(self):
        return {
            "quantile": {"q": QUANTILE},
            "smoothed": {"q": QUANTILE, "smooth": "uniform", "smooth_bandwidth": BANDWIDTH},
            "composite": {"q": LEVELS},
            "huber": {"start_scale": SCALE},
            "bisquare": {"start_scale": SCALE},
        }.get(self.kind, {})

    def model(self, design=None, **rows):
        design = self.design if design is None else design
        if self.kind in ("cox", "aft"):
            return getattr(mmstats, {"cox": "Cox", "aft": "AFT"}[self.kind])(
                self.y, design, self.status, **rows
            )
        if self.kind in ("huber", "bisquare"):
            return mmstats.RLM(self.y, design, M=self.kind, **rows)
        names = {"ols": "OLS", "l2e": "L2E", "composite": "CompositeQuantReg"}
        names |= {"quantile": "QuantReg", "smoothed": "QuantReg"}
        return getattr(mmstats, names.get(self.kind, self.kind.title()))(self.y, design, **rows)

    def fit(self, penalty="lasso", **options):
        return self.model().fit_regularized(penalty, **self.own | options)

    def path(self, penalty="lasso", **options):
        return self.model().fit_path(penalty, **self.own | options)


def sample(kind, n=80, p=6, seed=0, correlation=0.4):
    """Columns of unequal spread and mean, of which the first three matter."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p))
    for j in range(1, p):
        Z[:, j] = correlation * Z[:, j - 1] + np.sqrt(1 - correlation**2) * Z[:, j]
    eta = Z[:, :3] @ np.array([1.0, -0.8, 0.6])[:p]
    status = 1.0 * (rng.random(n) < 0.75)
    if kind == "logit":
        y = 1.0 * (eta + rng.logistic(size=n) > 0)
    elif kind == "poisson":
        y = 1.0 * rng.poisson(np.exp(0.5 + 0.5 * eta))
    elif kind == "multinomial":
        y = np.argmax(np.column_stack([0 * eta, eta, Z[:, 1]]) + rng.gumbel(size=(n, 3)), axis=1)
    elif kind in ("cox", "aft"):
        y = rng.exponential(np.exp(-eta))
    else:
        y = 2 + 2 * eta + rng.standard_t(5, n)
    return Sample(kind, Z * rng.uniform(0.5, 3, p) + rng.normal(size=p), y, status)


def check(resid, q):
    return resid * (q - (resid < 0))


def mean_loss(data, slopes, constants, tau=None):
    """``slopes`` are in the data's units: (p,), or (p, classes) with ``constants`` to match."""
    y, kind = data.y, data.kind
    if kind == "composite":
        return check((y - data.X @ slopes)[:, None] - constants, LEVELS).mean()
    eta = data.X @ slopes + constants
    if kind == "multinomial":
        return np.mean(logsumexp(eta, axis=1) - eta[np.arange(y.size), y])
    if kind == "cox":
        at_risk = y[None, :] >= y[:, None]
        return np.mean(data.status * (np.log(at_risk @ np.exp(eta)) - eta))
    if kind == "aft":
        resid = np.log(y) - eta
        return np.mean(data.status[:, None] * np.maximum(resid[None, :] - resid[:, None], 0))
    resid = y - eta
    size, z = np.abs(resid), np.abs(resid) / SCALE
    rounded = np.where(size < BANDWIDTH, (resid**2 / BANDWIDTH + BANDWIDTH) / 2, size)
    return {
        "ols": lambda: resid**2 / 2,
        "logit": lambda: np.logaddexp(0, eta) - y * eta,
        "poisson": lambda: np.exp(eta) - y * eta + gammaln(y + 1),
        "quantile": lambda: check(resid, QUANTILE),
        "smoothed": lambda: rounded / 2 + (QUANTILE - 0.5) * resid,
        "huber": lambda: np.where(z < 1.345, z**2 / 2, 1.345 * z - 1.345**2 / 2),
        "bisquare": lambda: 4.685**2 / 6 * (1 - (1 - np.minimum(z / 4.685, 1) ** 2) ** 3),
        "l2e": lambda: (
            tau * (0.5 - np.sqrt(2) * np.exp(-((tau * resid) ** 2) / 2)) / np.sqrt(np.pi)
        ),
    }[kind]().mean()


def estimates(data, result):
    """Slopes and constants; a multinomial's have a column of zeros for the base class."""
    params = np.asarray(result.params)
    if data.kind == "multinomial":
        params = np.column_stack([np.zeros(len(params)), params])
    count = LEVELS.size if data.kind == "composite" else int(data.has_intercept)
    return params[count:], params[:count] if count else np.zeros(1)


def convex_loss(data, slopes, constants):
    y, kind, n = data.y, data.kind, data.y.size
    eta = data.X @ slopes

    def conic_check(resid, q):
        return cp.sum(cp.abs(resid)) / 2 + (q - 0.5) * cp.sum(resid)

    if kind == "composite":
        return sum(conic_check(y - eta - constants[k], q) for k, q in enumerate(LEVELS)) / (3 * n)
    if kind == "multinomial":
        eta = eta + np.ones((n, 1)) @ cp.reshape(constants, (1, 3), order="C")
        return (cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], eta))) / n
    events = np.flatnonzero(data.status)
    if kind == "cox":
        barred = np.where(y[None, :] >= y[events, None], 0.0, -60.0)
        risks = np.ones((events.size, 1)) @ cp.reshape(eta, (1, n), order="C") + barred
        return (cp.sum(cp.log_sum_exp(risks, axis=1)) - data.status @ eta) / n
    if kind == "aft":
        pairs = (np.eye(n)[None] - np.eye(n)[events, None]).reshape(-1, n)
        return cp.sum(cp.pos(pairs @ np.log(y) - pairs @ data.X @ slopes)) / n**2
    eta = eta + constants[0]
    resid, q, width = y - eta, QUANTILE, BANDWIDTH
    totals = {
        "ols": lambda: cp.sum_squares(resid) / 2,
        "logit": lambda: cp.sum(cp.logistic(eta)) - y @ eta,
        "poisson": lambda: cp.sum(cp.exp(eta)) - y @ eta + gammaln(y + 1).sum(),
        "quantile": lambda: conic_check(resid, q),
        "huber": lambda: cp.sum(cp.huber(resid / SCALE, 1.345)) / 2,
        "smoothed": lambda: (
            cp.sum(cp.huber(resid, width) / (4 * width) + (q - 0.5) * resid) + n * width / 4
        ),
    }
    return totals[kind]() / n
