"""Every model, and every way to fit it, on one small data set that suits them all."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import mmstats


def sample(n=150, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(1, 5, n), rng.normal(size=n)
    g = rng.choice(["a", "b", "c"], n)
    eta = 0.5 * (x - 3) - 0.4 * z + 0.3 * (g == "b")
    utility = np.outer(eta, [-0.7, 0, 0.7]) + rng.gumbel(size=(n, 3))
    frame = pd.DataFrame(
        {
            "y": eta + 0.5 * rng.standard_t(6, n),
            "event": (eta + rng.logistic(size=n) > 0).astype(float),
            "count": rng.poisson(np.exp(1 + 0.5 * eta)).astype(float),
            "choice": np.array(["bus", "car", "train"])[utility.argmax(axis=1)],
            "time": np.exp(-eta) * rng.exponential(size=n),
            "status": (rng.random(n) < 0.8).astype(float),
            "x": x,
            "z": z,
            "g": g,
            "firm": [f"firm {i % 30}" for i in range(n)],
            "w": rng.uniform(0.5, 2, n),
            "dose": np.arange(n) % 4,
            "visits": rng.poisson(np.exp(1 + 0.5 * eta) * rng.gamma(2, 0.5, n)).astype(float),
            "grade": np.digitize(eta + rng.logistic(size=n), [-1, 0, 1.2]).astype(float),
        }
    )
    return frame.assign(hours=(frame["y"] + 0.5).clip(0))


@dataclass(frozen=True)
class Spec:
    """A formula function with its response and the arguments that it needs."""

    function: str
    response: str = "y"
    arguments: dict = field(default_factory=dict)
    own: dict = field(default_factory=dict)
    shapes: bool = True

    def build(self, right, data, **arguments):
        formula = f"{self.response} ~ {right}"
        return getattr(mmstats, self.function)(formula, data, **self.arguments | arguments)

    def fit(self, right, data, entry="fit", options=None, **arguments):
        """Fit by one of `ENTRIES`. The shape and the constraint need the columns dose and z."""
        right = f"{right} + increasing(dose)" if entry == "shape" else right
        return self.fit_model(self.build(right, data, **arguments), entry, options)

    def fit_model(self, model, entry, options=None):
        options = self.own | (options or {})
        if entry == "regularized":
            return model.fit_regularized("lasso", **{"alpha": 0.01} | options)
        if entry == "constrained":
            term = "car:z" if self.function == "mnlogit" else "z"
            return model.fit_constrained(f"{term} >= 0", **options)
        return model.fit(**options)


MODELS = {
    "ols": Spec("ols"),
    "l2e": Spec("l2e"),
    "rlm": Spec("rlm"),
    "quantreg": Spec("quantreg", own={"q": 0.43}),
    "composite": Spec("composite_quantreg", own={"q": [0.31, 0.67]}),
    "logit": Spec("logit", "event"),
    "poisson": Spec("poisson", "count"),
    "probit": Spec("probit", "event"),
    "negativebinomial": Spec("negativebinomial", "visits"),
    "glm": Spec("glm", "time", {"family": "gamma", "link": "log"}),
    "tobit": Spec("tobit", "hours", shapes=False),
    "ordered": Spec("ordered", "grade", shapes=False),
    "mnlogit": Spec("mnlogit", "choice", shapes=False),
    "cox": Spec("phreg", "time", {"status": "status"}, shapes=False),
    "aft": Spec("aft", "time", {"status": "status"}, shapes=False),
}
ENTRIES = ("fit", "regularized", "constrained", "shape")
ROUTES = [
    (name, entry)
    for name, spec in MODELS.items()
    for entry in ENTRIES
    if entry != "shape" or spec.shapes
]
