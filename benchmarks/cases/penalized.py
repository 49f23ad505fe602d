"""Penalized paths and their cross-validation, from arrays."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import expit

import mmstats
from benchmarks import data
from benchmarks.harness import Case, Data, Figure, Peer, shape
from benchmarks.papers import sparse_quantile

CONCAVITY = 3.7
Loss = Callable[[Data, np.ndarray], np.ndarray]


def _squared(d: Data, eta: np.ndarray) -> np.ndarray:
    return np.mean((d.y - eta) ** 2, axis=1) / 2


def _logistic(d: Data, eta: np.ndarray) -> np.ndarray:
    return np.mean(np.logaddexp(0, eta) - d.y * eta, axis=1)


def _cox(d: Data, eta: np.ndarray) -> np.ndarray:
    order = np.argsort(-d.y)
    eta = eta[:, order]
    return np.mean(d.status[order] * (np.logaddexp.accumulate(eta, axis=1) - eta), axis=1)


LOSSES: dict[str, Loss] = {"least squares": _squared, "logit": _logistic, "Cox": _cox}


def sparse_signal(family: str, n: int, p: int, lowest: float) -> Data:
    """Standardized columns with correlations 0.7^|i - j|, of which twenty matter.

    All contenders get the same 100 ``alphas``, down to ``lowest`` times the one that zeroes all.
    """
    rng = np.random.default_rng(0)
    X = data.design(n, p + 1, rng)
    X[:, 1:] = (X[:, 1:] - X[:, 1:].mean(axis=0)) / X[:, 1:].std(axis=0)
    effects = np.linspace(1, p, min(20, p // 5)).astype(int)
    eta = X[:, effects] @ (0.5 * (-1.0) ** np.arange(effects.size))
    if family == "Cox":
        event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        d = Data(
            X=X[:, 1:].copy(), y=np.minimum(event, censoring), status=1.0 * (event < censoring)
        )
    elif family == "logit":
        d = Data(X=X, y=1.0 * (rng.random(n) < expit(eta)))
    else:
        d = Data(X=X, y=eta + rng.standard_normal(n))
    d.alphas = _model(family, d).fit_path(n_alphas=1).alphas * np.geomspace(1, lowest, 100)
    return d


def _model(family: str, d: Data) -> mmstats.OLS | mmstats.Logit | mmstats.Cox:
    if family == "Cox":
        return mmstats.Cox(d.y, d.X, d.status)
    return (mmstats.Logit if family == "logit" else mmstats.OLS)(d.y, d.X)


def path(family: str, penalty: str, d: Data, **options: object) -> np.ndarray:
    return _model(family, d).fit_path(penalty, alphas=d.alphas, **options).params.to_numpy()


def path_objective(family: str, penalty: str, d: Data, params: np.ndarray) -> float:
    """The mean over the path of loss plus penalty; ``params`` has a row for each alpha."""
    size, alpha, a = np.abs(params[:, family != "Cox" :]), d.alphas[:, None], CONCAVITY
    if penalty != "lasso":
        size = np.minimum(size, a * alpha)
    relief = {
        "lasso": lambda: 0.0,
        "scad": lambda: np.maximum(size - alpha, 0) ** 2 / (2 * (a - 1)),
        "mcp": lambda: size**2 / (2 * a),
    }[penalty]()
    return float(np.mean(LOSSES[family](d, params @ d.X.T) + (alpha * size - relief).sum(axis=1)))


def glmnet(family: str, threshold: float, **aims: float) -> Peer:
    setup = "glmnet.control(fdev = 0, devmax = 1); Z <- X[, -1]; r <- y"
    if family == "Cox":
        setup += "; Z <- X; r <- cbind(time = y, status = status)"
    name = {"least squares": "gaussian", "logit": "binomial", "Cox": "cox"}[family]
    fit = f'glmnet(Z, r, "{name}", lambda = alphas, thresh = {threshold}, maxit = 1e7)'
    label = f"R glmnet, thresh {threshold:g}"
    return Peer(label, f"t(as.matrix(coef({fit})))", "glmnet", setup, limit=60, **aims)


def skglm_path(family: str, penalty: str, tol: float, d: Data) -> np.ndarray:
    from skglm import datafits, penalties, solvers

    if not hasattr(d, "by_column"):
        # Its own layout, made in the first call, which compiles and is not counted.
        d.by_column = np.asfortranarray(d.X[:, 1:])
    Z, rows = d.by_column, []
    y = 2 * d.y - 1 if family == "logit" else d.y
    fit = datafits.Logistic() if family == "logit" else datafits.Quadratic()
    solver = (solvers.ProxNewton if family == "logit" else solvers.AndersonCD)(
        tol=tol, max_iter=200, fit_intercept=True
    )
    make = {
        "lasso": penalties.L1,
        "scad": partial(penalties.SCAD, gamma=CONCAVITY),
        "mcp": partial(penalties.MCPenalty, gamma=CONCAVITY),
    }[penalty]
    coefs, eta = np.zeros(Z.shape[1] + 1), np.zeros(len(Z))
    for alpha in d.alphas:
        coefs = solver.solve(Z, y, fit, make(alpha), coefs, eta)[0]
        rows.append(np.roll(coefs, 1))
    return np.array(rows)


def skglm(family: str, penalty: str, tol: float, **aims: float) -> Peer:
    run = partial(skglm_path, family, penalty, tol)
    return Peer(f"skglm, tol {tol:g}", run, "skglm", compiles=True, limit=60, **aims)


def _path_case(family: str, penalty: str, n: int, p: int, rivals: list[Peer]) -> Case:
    # Deeper than this, hazards and concave logit fits saturate, and no contender converges.
    lowest = 0.01 if family == "least squares" or (family, penalty) == ("logit", "lasso") else 0.1
    return Case(
        f"{penalty} path, {family}, {shape(n, p)}",
        partial(sparse_signal, family, n, p, lowest),
        partial(path, family, penalty),
        rivals,
        partial(path_objective, family, penalty),
        # Concave fits end at local minima that differ a little from one solver to the next.
        tolerance=1e-6 if penalty == "lasso" else 2e-2,
    )


def _heavy_tailed(n: int, p: int) -> Data:
    """With conquer's own grid of 50 alphas, for both contenders."""
    rng = np.random.default_rng(0)
    d = sparse_quantile.draw(n, p, rng)
    pivots = np.abs(rng.choice([-0.5, 0.5], (200, n)) @ d.X[:, 1:]).max(axis=1) / n
    d.alphas = np.linspace(0.05, 2, 50) * np.quantile(pivots, 0.9)
    return d


def _cross_validated(d: Data) -> np.ndarray:
    options = {"alphas": d.alphas, "folds": 5, "smooth": "uniform", "smooth_bandwidth": d.h}
    return mmstats.QuantReg(d.y, d.X).fit_regularized(**options).params


def conquer(epsilon: float, **aims: float) -> Peer:
    """Its folds are its own, so only the times compare. 1e-4 gives its objective to 1e-6."""
    fit = f'conquer.cv.reg(X[, -1], y, alphas, kernel = "uniform", h = h, epsilon = {epsilon})'
    name = f"R conquer.cv.reg, epsilon {epsilon:g}"
    return Peer(name, f"{fit}$coeff.min", "conquer", same_objective=False, limit=60, **aims)


def _few_rows() -> Data:
    """Like R's trees: 31 rows, and two correlated columns that explain nearly all."""
    rng = np.random.default_rng(0)
    X = data.design(31, 3, rng)
    return Data(X=X, y=X @ np.array([30.0, 15.0, 2.0]) + 4 * rng.standard_normal(31))


def _cross_validated_l2e(d: Data) -> np.ndarray:
    return mmstats.L2E(d.y, d.X).fit_regularized().params


def _screened(d: Data) -> np.ndarray:
    return _model("Cox", d).fit_regularized("scad", alpha=0.1, screen="sis").params


def cases(quick: bool) -> Iterator[Case]:
    n, p = (300, 50) if quick else (1000, 5000)
    for family in LOSSES:
        aims = {"target": 2 if family == "Cox" else 1, "goal": 1.5}
        rivals = [glmnet(family, 1e-11, **aims), glmnet(family, 1e-7, goal=2)]
        if family != "Cox":
            rivals.append(skglm(family, "lasso", 1e-5, goal=1.5))
        yield _path_case(family, "lasso", n, p, rivals)
    for penalty in ("scad", "mcp"):
        rivals = [skglm("least squares", penalty, 1e-5, goal=1.5)]
        yield _path_case("least squares", penalty, n, p, rivals)

    n, p = (100, 30) if quick else (500, 250)
    yield Case(
        f"cross-validated smoothed quantile lasso, {shape(n, p)}",
        partial(_heavy_tailed, n, p),
        _cross_validated,
        [conquer(1e-4, target=2, goal=4), conquer(1e-3)],
        figures=lambda d, params: [Figure("estimation error", np.linalg.norm(params - d.truth))],
    )
    yield Case(f"cross-validated L2E lasso, {shape(31, 3)}", _few_rows, _cross_validated_l2e)
    size = (100, 300) if quick else (240, 7399)
    yield Case(
        f"screened SCAD Cox, {shape(*size)}",
        partial(sparse_signal, "Cox", *size, 0.1),
        _screened,
        memory=4,
    )
