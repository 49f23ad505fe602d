"""Peers that several groups share."""

from benchmarks.harness import Peer


def rq(method: str, **aims: float) -> Peer:
    """R's exact quantile fit, called below its formula layer."""
    return Peer(f"R rq, {method}", f"rq.fit.{method}(X, y, tau = q)$coef", "quantreg", **aims)


def conquer(more: str = "", name: str = "R conquer", **aims: float) -> Peer:
    """R's smoothed quantile fit, with our kernel and bandwidth."""
    run = f'conquer(Z, y, tau = q, kernel = "uniform", h = h{more})$coeff'
    return Peer(name, run, "conquer", setup="Z <- X[, -1, drop = FALSE]", **aims)


def lmrob(**aims: float) -> Peer:
    """R's high-breakdown fit: another estimator for the same job as L2E."""
    run = "lmrob.fit(X, y, control = lmrob.control())$coefficients"
    return Peer("R lmrob", run, "robustbase", same_objective=False, **aims)
