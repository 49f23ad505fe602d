"""Shaped problems, written once as a formula and once as a conic program for CVXPY."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy.special import gammaln

import mmstats

LEVELS = (0.31, 0.67)
MODELS = {
    "ols": ("ols", "y", {}),
    "quantreg": ("quantreg", "y", {"q": 0.37}),
    "composite": ("composite_quantreg", "y", {"q": list(LEVELS)}),
    "rlm": ("rlm", "y", {}),
    "logit": ("logit", "event", {}),
    "poisson": ("poisson", "count", {}),
    "l2e": ("l2e", "y", {}),
}
CONVEX_MODELS = [name for name in MODELS if name != "l2e"]


def sample(n=160, seed=0):
    """x and u are tied and unevenly spaced; row and col lie on a grid with some cells empty."""
    rng = np.random.default_rng(seed)
    x = 10 + 3 * rng.choice(np.linspace(0.1, 1, 16) ** 2, n)
    u, z = rng.choice([0, 1, 2, 4, 5, 9, 10, 14.0], n), rng.normal(size=n)
    g = rng.choice(["a", "b"], n)
    row, col = rng.choice([0, 1, 2, 3, 5, 8.0], n), rng.integers(0, 5, n) * 1.0
    row[(row == 2) & (col == 3)] = 3
    eta = 0.7 * np.sin(1.5 * (x - 10)) + 0.04 * u + 0.3 * z + 0.2 * (g == "b") + 0.3 * (row == 3)
    return pd.DataFrame(
        {
            "y": eta + 0.5 * rng.standard_t(5, n),
            "event": 1.0 * (eta - 0.7 + rng.logistic(size=n) > 0),
            "count": 1.0 * rng.poisson(np.exp(1 + eta)),
            **{"x": x, "u": u, "z": z, "g": g, "row": row, "col": col},
            "w": rng.uniform(0.3, 3, n),
        }
    )


def fit(model, right, data, options=None, constraints=None, **arguments):
    function, response, own = MODELS[model]
    built = getattr(mmstats, function)(f"{response} ~ {right}", data, **arguments)
    if constraints is None:
        return built.fit(**own | (options or {}))
    return built.fit_constrained(constraints, **own | (options or {}))


@dataclass(frozen=True)
class Term:
    """One curve: its shapes, and the order and weight of its total variation."""

    shapes: str = ""
    x: str = "x"
    order: int | None = None
    alpha: float = 0.01
    by: str | None = None
    grid: bool = False

    def __str__(self):
        by = f", by={self.by}" if self.by else ""
        parts = [f"{shape}({self.x}{by})" for shape in self.shapes.split()]
        if self.grid:
            parts.append(f"tv({self.x}, {self.by}, alpha={self.alpha})")
        elif self.order is not None:
            parts.append(f"tv({self.x}, order={self.order}, alpha={self.alpha}{by})")
        return " + ".join(parts)


def derivatives(x):
    """Matrices from a curve's values to those of its derivatives of order 0, 1 and 2."""
    slope = np.diff(np.eye(x.size), axis=0) / np.diff(x)[:, None]
    return np.eye(x.size), slope, np.diff(slope, axis=0) / (x[2:] - x[:-2])[:, None] * 2


def program(term, data, modes=None):
    """The matrices of a term's values at the rows, its signs (≥ 0) and its weighted variation."""
    from scipy.linalg import block_diag

    x = data[term.x].to_numpy()
    groups = np.zeros(len(data)) if term.by is None else data[term.by].to_numpy()
    places, signs, sizes = [], [], []
    for number, group in enumerate(np.unique(groups)):
        nodes = np.unique(x if term.grid else x[groups == group])
        places.append((x[:, None] == nodes) * (groups == group)[:, None] * 1.0)
        each = derivatives(nodes)
        steps = np.diff(each[0], axis=0)
        rules = {"increasing": steps, "decreasing": -steps, "convex": each[2], "concave": -each[2]}
        if modes is not None:
            rules["unimodal"] = (
                np.where(np.arange(len(steps)) < modes[number], 1, -1)[:, None] * steps
            )
        signs.append(np.vstack([steps[:0], *(rules[shape] for shape in term.shapes.split())]))
        order = 0 if term.grid else term.order
        sizes.append(steps[:0] if order is None else np.diff(each[order], axis=0))
    places, signs, sizes = np.hstack(places), block_diag(*signs), block_diag(*sizes)
    if term.grid:
        identity = np.eye(places.shape[1])
        sizes = np.vstack([sizes, identity[nodes.size :] - identity[: -nodes.size]])
    return places, signs, term.alpha * sizes


def _losses(model, data, eta, scale):
    y = data[MODELS[model][1]].to_numpy()

    def check(resid, q):
        return 0.5 * cp.abs(resid) + (q - 0.5) * resid

    if model == "ols":
        return cp.square(y - eta) / 2
    if model == "quantreg":
        return check(y - eta, MODELS[model][2]["q"])
    if model == "composite":
        return sum(check(y - eta - cp.Variable(), q) for q in LEVELS) / len(LEVELS)
    if model == "rlm":
        return cp.huber((y - eta) / scale, 1.345) / 2
    if model == "logit":
        return cp.logistic(eta) - cp.multiply(y, eta)
    return cp.exp(eta) - cp.multiply(y, eta) + gammaln(y + 1)


def optimum(model, terms, data, X=None, weights=None, scale=None, modes=None, within=None):
    """The least mean loss plus total variation. ``within(b)`` constrains X's coefficients."""
    eta, penalty, constraints = 0, 0, []
    if X is not None:
        coefs = cp.Variable(X.shape[1])
        eta, constraints = np.asarray(X, float) @ coefs, within(coefs) if within else []
    for term in terms:
        places, signs, sizes = program(term, data, modes)
        values = cp.Variable(places.shape[1])
        eta = eta + places @ values
        constraints += [signs @ values >= 0] if signs.size else []
        penalty += cp.norm1(sizes @ values) if sizes.size else 0
    shares = np.ones(len(data)) if weights is None else np.asarray(weights)
    total = (shares / shares.mean()) @ _losses(model, data, eta, scale) + len(data) * penalty
    problem = cp.Problem(cp.Minimize(total), constraints)
    problem.solve(solver="CLARABEL")
    assert problem.status.startswith("optimal")
    return problem.value / len(data)


def node_values(result, term):
    """A fitted curve in the order of `program`'s columns."""
    return result.curve(term.x).to_numpy()


def reported_objective(model, result, terms, data, weights=None):
    """The objective again, from nothing but the result's predictions and curves."""
    y, mean = data[MODELS[model][1]].to_numpy(), result.predict(data).to_numpy()
    if model in ("quantreg", "composite"):
        resid = y[:, None] - mean.reshape(len(y), -1)
        losses = (resid * (np.asarray(result.q) - (resid < 0))).mean(axis=1)
    elif model == "rlm":
        size = np.abs(y - mean) / result.scale
        losses = np.where(size < 1.345, size**2 / 2, 1.345 * size - 1.345**2 / 2)
    elif model == "l2e":
        density = np.exp(-0.5 * (result.tau * (y - mean)) ** 2)
        losses = result.tau * (0.5 / np.sqrt(np.pi) - np.sqrt(2 / np.pi) * density)
    elif model == "logit":
        losses = -np.log(np.where(y == 1, mean, 1 - mean))
    elif model == "poisson":
        losses = mean - y * np.log(mean) + gammaln(y + 1)
    else:
        losses = (y - mean) ** 2 / 2
    penalty = 0.0
    for term in terms:
        sizes = program(Term("", term.x, term.order, term.alpha, term.by, term.grid), data)[2]
        penalty += np.abs(sizes @ node_values(result, term)).sum()
    return np.average(losses, weights=weights) + penalty
