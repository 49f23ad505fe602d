"""Mean losses of given estimates, written apart from mmstats, by which contenders are compared."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from benchmarks.harness import Data


def _residuals(data: Data, params: np.ndarray) -> np.ndarray:
    return data.y - data.X @ np.ravel(params)


def _check(residuals: np.ndarray, q: float) -> float:
    return float(np.mean(residuals * (q - (residuals < 0))))


def check(data: Data, params: np.ndarray) -> float:
    return _check(_residuals(data, params), data.q)


def composite(data: Data, params: np.ndarray) -> float:
    """``params`` holds an intercept for each of ``data.levels``, then the slopes."""
    intercepts, slopes = np.split(np.asarray(params), [len(data.levels)])
    residuals = data.y - data.X[:, 1:] @ slopes
    losses = [_check(residuals - b, q) for b, q in zip(intercepts, data.levels, strict=True)]
    return float(np.mean(losses))


def smoothed_check(data: Data, params: np.ndarray) -> float:
    """The check function convolved with the uniform density on [-h, h]."""
    r, h = _residuals(data, params), data.h
    size = np.where(np.abs(r) < h, (r**2 / h + h) / 2, np.abs(r))
    return float(np.mean(size / 2 + (data.q - 0.5) * r))


def l2e(data: Data, params: np.ndarray) -> float:
    """The L2E loss at the best precision within a factor of e² of the residuals' robust one."""
    r = _residuals(data, params)

    def loss(log_tau: float) -> float:
        tau = np.exp(log_tau)
        density = np.sqrt(2 / np.pi) * np.mean(np.exp(-((tau * r) ** 2) / 2))
        return tau * (1 / (2 * np.sqrt(np.pi)) - density)

    middle = -np.log(1.4826 * np.median(np.abs(r)))
    return float(minimize_scalar(loss, bounds=(middle - 2, middle + 2), method="bounded").fun)


def multinomial(data: Data, params: np.ndarray) -> float:
    """``params`` has a column for each class, or for each but the first."""
    eta = data.X @ np.asarray(params)
    if eta.shape[1] == data.y.max():
        eta = np.column_stack([np.zeros(len(eta)), eta])
    return float(np.mean(logsumexp(eta, axis=1) - eta[np.arange(len(eta)), data.y]))
