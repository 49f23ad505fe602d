"""The fits of the sweep. A model joins by a line in ``MODELS``."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

import mmstats
from benchmarks.sweep.problems import Problem


@dataclass(frozen=True)
class Model:
    """``mmstats.<function>(formula, frame).<method>(**options)``, for responses of one kind."""

    function: str
    kind: str
    options: dict[str, Any] = field(default_factory=dict)
    method: str = "fit"
    shape: str | None = None  # wraps the first numeric term
    absorbs: bool = False  # the spare column with the most values that have three rows each
    instruments: bool = False  # for the last numeric term: the two spare columns most like it
    share: float = 1.0  # of the data sets that it is fitted to; small for a slow fit
    robust: bool = False  # searches from seeded subsets, and has a scale to compare with MM's
    arguments: dict[str, Any] = field(default_factory=dict)  # of the model, not of its fit
    splits: str | None = None  # the argument that takes two groups, made from a spare column

    def adapted(self, problem: Problem) -> Problem | None:
        """The problem as this model takes it, if it suits."""
        if problem.kind != self.kind:
            return None
        if self.instruments:
            plain = replace(self, instruments=False).adapted(problem)
            return plain and _with_instruments(plain)
        if self.absorbs:
            return _with_effects(problem)
        if self.splits:
            return _with_groups(problem)
        if self.function == "ordered":  # Any order of the labels will do to try the solver.
            ranked = pd.Categorical(problem.frame[problem.response], ordered=True)
            return replace(problem, frame=problem.frame.assign(**{problem.response: ranked}))
        if self.function == "conditional_logit":
            found = _with_effects(problem)
            return found and replace(found, absorbed=None, groups=found.absorbed)
        if self.shape is None:
            return problem
        numeric = [term for term in problem.terms if term in problem.sizes]
        if not numeric:
            return None
        terms = (f"{self.shape}({term})" if term == numeric[0] else term for term in problem.terms)
        return replace(problem, terms=tuple(terms))

    def fit(self, problem: Problem, **options: Any) -> Any:
        arguments = self.arguments | ({self.splits: "_group"} if self.splits else {})
        arguments |= {"groups": problem.groups} if problem.groups else {}
        model = getattr(mmstats, self.function)(problem.formula, problem.frame, **arguments)
        if self.absorbs:  # Its bootstrap resamples the levels, so its own errors do too.
            options["cluster"] = problem.absorbed
        return getattr(model, self.method)(**self.options, **options)


def _with_groups(problem: Problem) -> Problem | None:
    """The lower and the upper values of the complete spare column that has the fewest."""
    counts = problem.spare.dropna(axis=1).nunique()
    if (counts := counts[counts > 1]).empty:
        return None
    codes = problem.spare[counts.idxmin()].astype("category").cat.codes
    return replace(problem, frame=problem.frame.assign(_group=codes >= counts.min() / 2))


def _with_effects(problem: Problem) -> Problem | None:
    counts = problem.spare.nunique()
    counts = counts[counts.between(3, len(problem.frame) // 3)]
    if counts.empty:
        return None
    frame = problem.frame.join(problem.spare[counts.idxmax()])
    return replace(problem, frame=frame, absorbed=str(counts.idxmax()))


def _with_instruments(problem: Problem) -> Problem | None:
    numeric = [term for term in problem.terms if term in problem.sizes and term in problem.frame]
    spare = problem.spare.select_dtypes("number").dropna(axis=1)
    spare = spare.loc[:, (spare.nunique() > 1) & (spare.columns != problem.absorbed)]
    if not numeric or spare.empty:
        return None
    chosen = spare.corrwith(problem.frame[numeric[-1]]).abs().nlargest(2).index
    return replace(
        problem,
        terms=tuple(term for term in problem.terms if term != numeric[-1]),
        frame=problem.frame.join(spare[chosen]),
        instrumented=f"{numeric[-1]} ~ {' + '.join(chosen)}",
    )


SANDWICH = {"cov_type": "HC1"}
LASSO = "fit_regularized"
MODELS = {
    "ols": Model("ols", "number", SANDWICH),
    "l2e": Model("l2e", "number", robust=True),
    "rlm": Model("rlm", "number", SANDWICH),
    "mm": Model("rlm", "number", {"start": "robust"}, robust=True),
    "median": Model("quantreg", "number", {"q": 0.5}),
    "tail": Model("quantreg", "number", {"q": 0.15}),
    "composite": Model("composite_quantreg", "number", {"n_quantiles": 3}),
    "moments": Model("mmqreg", "number", {"q": 0.25}),
    "powell": Model("censored_quantreg", "count", {"q": 0.6}, arguments={"left": 0}, share=0.5),
    "peng-huang": Model("censored_quantreg", "survival", {"q": 0.25}, share=0.5),
    "rif": Model("rifreg", "number", {"q": 0.25}),
    "gini": Model("rifreg", "number", {"statistic": "gini"}, share=0.3),
    "qte": Model("qte", "number", splits="treatment"),
    "gap": Model("decompose", "number", {"detail": True}, splits="by"),
    "median-gap": Model("decompose", "number", {"q": 0.5, "detail": True}, splits="by"),
    "logit": Model("logit", "binary", SANDWICH),
    "poisson": Model("poisson", "count", SANDWICH),
    "probit": Model("probit", "binary", SANDWICH),
    "negativebinomial": Model("negativebinomial", "count", SANDWICH),
    "glm-cloglog": Model(
        "glm", "binary", SANDWICH, arguments={"family": "binomial", "link": "cloglog"}
    ),
    "glm-gamma": Model("glm", "time", SANDWICH, arguments={"family": "gamma"}),
    "glm-absorbed": Model(
        "glm", "time", absorbs=True, share=0.3, arguments={"family": "gamma", "link": "log"}
    ),
    "glm-count": Model("glm", "count", SANDWICH, arguments={"family": "negative_binomial"}),
    "tobit": Model("tobit", "count", SANDWICH),
    "mnlogit": Model("mnlogit", "classes", SANDWICH),
    "ordered": Model("ordered", "classes", SANDWICH),
    "ordered-probit": Model("ordered", "classes", SANDWICH, arguments={"link": "probit"}),
    "conditional_logit": Model("conditional_logit", "binary", SANDWICH),
    "phreg": Model("phreg", "survival", SANDWICH),
    "aft": Model("aft", "survival"),
    "ols-lasso": Model("ols", "number", method=LASSO, share=0.05),
    "l2e-lasso": Model("l2e", "number", method=LASSO, share=0.01, robust=True),
    "median-lasso": Model("quantreg", "number", method=LASSO, share=0.02),
    "logit-lasso": Model("logit", "binary", method=LASSO, share=0.05),
    "ols-absorbed": Model("ols", "number", absorbs=True, share=0.3),
    "median-absorbed": Model("quantreg", "number", absorbs=True, share=0.2),
    "moments-absorbed": Model("mmqreg", "number", {"q": 0.25}, absorbs=True, share=0.3),
    "rif-absorbed": Model("rifreg", "number", absorbs=True, share=0.3),
    "l2e-absorbed": Model("l2e", "number", absorbs=True, share=0.2),
    "rlm-absorbed": Model("rlm", "number", absorbs=True, share=0.2),
    "logit-absorbed": Model("logit", "binary", absorbs=True, share=0.3),
    "poisson-absorbed": Model("poisson", "count", absorbs=True, share=0.3),
    "2sls": Model("ols", "number", SANDWICH, instruments=True),
    "liml": Model("ols", "number", {"estimator": "liml", **SANDWICH}, instruments=True, share=0.5),
    "gmm": Model("ols", "number", {"estimator": "gmm"}, instruments=True, share=0.5),
    "2sls-absorbed": Model("ols", "number", absorbs=True, instruments=True, share=0.5),
    "iv-median": Model("quantreg", "number", instruments=True, share=0.5),
    "iv-smoothed": Model(
        "quantreg", "number", {"q": 0.25, "smooth": "gaussian"}, instruments=True, share=0.3
    ),
    "iv-l2e": Model("l2e", "number", instruments=True, share=0.2),
    "iv-rlm": Model("rlm", "number", instruments=True, share=0.3),
    "iv-probit": Model("probit", "binary", instruments=True, share=0.5),
    "iv-tobit": Model("tobit", "count", instruments=True, share=0.3),
    "iv-poisson-absorbed": Model("poisson", "count", absorbs=True, instruments=True, share=0.3),
    "ols-shape": Model("ols", "number", SANDWICH, shape="convex", share=0.04),
    "l2e-shape": Model("l2e", "number", shape="increasing", share=0.01, robust=True),
    "median-shape": Model("quantreg", "number", shape="increasing", share=0.04),
    "logit-shape": Model("logit", "binary", SANDWICH, shape="increasing", share=0.04),
}
