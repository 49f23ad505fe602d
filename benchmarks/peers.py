"""Peers that several groups share."""

from benchmarks.harness import Peer


def rq(method: str, **aims: float) -> Peer:
    """R's exact quantile fit, called below its formula layer."""
    return Peer(f"R rq, {method}", f"rq.fit.{method}(X, y, tau = q)$coef", "quantreg", **aims)


def rq_process(method: str, **aims: float) -> Peer:
    """The "nid" errors of 19 quantiles, whose 57 fits go in order through one call.

    Each fit then starts from the one before, which is quicker than ``summary.rq``.
    """
    run = f"""
    levels <- 1:19 / 20
    half <- bandwidth.rq(levels, nrow(X))
    taus <- c(rbind(levels - half, levels, levels + half))
    fits <- rq.fit.{method}(X, y, taus)$coef
    squares <- crossprod(X)
    sapply(1:19, function(k) {{
      spread <- drop(X %*% (fits[, 3 * k] - fits[, 3 * k - 2]))
      bread <- solve(crossprod(X * sqrt(pmax(0, 2 * half[k] / spread))))
      sqrt(levels[k] * (1 - levels[k]) * diag(bread %*% squares %*% bread))
    }})
    """
    return Peer(f"R rq, {method}", run, "quantreg", **aims)


def conquer(more: str = "", name: str = "R conquer", **aims: float) -> Peer:
    """R's smoothed quantile fit, with our kernel and bandwidth."""
    run = f'conquer(Z, y, tau = q, kernel = "uniform", h = h{more})$coeff'
    return Peer(name, run, "conquer", setup="Z <- X[, -1, drop = FALSE]", **aims)


def lmrob(**aims: float) -> Peer:
    """R's high-breakdown fit: another estimator for the same job as L2E."""
    run = "lmrob.fit(X, y, control = lmrob.control())$coefficients"
    return Peer("R lmrob", run, "robustbase", same_objective=False, **aims)
