"""``wild_cluster_test()``: which fits it serves, and the test that it returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.covariance import CLUSTERED
from mmstats._inference.distributions import check_alpha
from mmstats._inference.restrictions import Restrictions, restrictions
from mmstats._inference.wald import HypothesisTest, independent_rows
from mmstats._inference.wild_draws import (
    MOST_WEBB_CLUSTERS,
    POINTS,
    Multipliers,
    NullScores,
    limit,
    wald,
)
from mmstats._inference.wild_null import Imposer
from mmstats._messages import choose, quietly, warn, whole_number
from mmstats._results.estimates import Estimates
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_DOMINANT_SHARE = 0.75


@dataclass(frozen=True, repr=False)
class WildClusterTest(HypothesisTest):
    """A wild cluster test. It prints, and unpacks as ``(statistic, pvalue, df)``.

    Attributes
    ----------
    statistic : float
        t for one restriction, and F for several.
    pvalue : float
    df : int
        The number of restrictions.
    reps : int
        The number of draws, which is less than was asked for if they were enumerated.
    seed : int
    notes : tuple of str
    """

    reps: int
    seed: int
    notes: tuple[str, ...]
    _estimate: float = field(compare=False)
    _imposer: Imposer = field(compare=False)
    _draws: Multipliers = field(compare=False)

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.notes])

    def conf_int(self, alpha: float = 0.05) -> pd.Series:
        """The limits, at 0 and 1, of the values around the estimate that the test accepts.

        They are for the side of the restriction that holds the parameters, and may be infinite.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education", wages).fit(cluster="age")
        >>> res.wild_cluster_test("education", seed=0).conf_int()
        """
        check_alpha(alpha)
        if self.df > 1:
            raise ValueError(f"An interval is for one restriction, and this test has {self.df}.")
        imposer, draws = self._imposer, self._draws

        def accepts(value: float) -> bool:
            return draws.pvalue(imposer.at(np.array([self._estimate - value]))) > alpha

        step = 2 * _error(imposer)
        ends = [limit(accepts, self._estimate, each) for each in (-step, step)]
        if np.isinf(ends).any():
            warn(
                f"The interval is unbounded: {draws.reps:,} draws on these {draws.n_groups} "
                f"clusters cannot reject even distant values at alpha = {alpha:g}.",
                InferenceWarning,
            )
        return pd.Series(ends)


def _error(imposer: Imposer) -> float:
    """About the standard error of the one tested combination."""
    at_estimate = imposer.at(np.zeros(1))
    error = np.sqrt(at_estimate.observed[1].item())
    if imposer.refits and imposer.hessian is not None:  # Its curvature is right up to a factor.
        own = imposer.matrix @ np.linalg.solve(imposer.hessian, imposer.matrix.T) / imposer.fit.nobs
        error *= (own / (at_estimate.pulls @ imposer.matrix.T)).item()
    return float(error)


def _refuse(reason: str) -> ValueError:
    return ValueError(f"The wild cluster test cannot be used: {reason}")


def _clusters(result: Estimates) -> tuple[Any, int]:
    """The codes and the count of the clusters, if the test serves this fit."""
    record, options = result._record, result._record.errors
    if record.levels:
        raise _refuse("it tests one quantile at a time. Take one, as in res[0.5].")
    if (record.origin or record).selection is not None:
        raise _refuse("the fit is penalized, or its columns were chosen from the same data.")
    if record.curves:
        raise _refuse("the fit has shape terms. Use bootstrap().")
    if record.constraints is not None:
        raise _refuse("the fit is constrained. Test the free one.")
    if record.correction is not None:
        raise _refuse("the fit is bias-corrected. Test the plain one.")
    if record.data.instruments and record.model != "OLS":
        raise _refuse("the fit has instruments. Use anderson_rubin() or bootstrap().")
    if options.kind not in CLUSTERED:
        raise _refuse('the fit has no clusters. Fit it with cluster="column".')
    if len(options.n_groups) > 1:
        raise _refuse("the fit is clustered in two ways. Cluster by the one with fewer groups.")
    loss = result._fit.objective.loss
    if not (loss.separable or loss.smooth):
        raise _refuse("a rank-based fit has no scores to perturb. Use bootstrap().")
    if not record.convergence.converged:
        raise _refuse("the fit did not converge to a finite optimum.")
    return options.groups[0], options.n_groups[0]


def _hypothesis(result: Estimates, given: Any, count: int) -> Restrictions:
    read = restrictions(given, result._record.names)
    if set(read.senses) != {"="}:
        raise ValueError("A test takes equalities. For inequalities, use fit_constrained().")
    if not (np.isfinite(read.matrix).all() and np.isfinite(read.values).all()):
        raise ValueError("The hypothesis must hold finite numbers.")
    if independent_rows(read.matrix) < len(read.matrix):
        raise ValueError("Some restrictions repeat or contradict the others: leave them out.")
    if len(read.matrix) >= count:
        raise _refuse(f"{count} clusters can test at most {count - 1} restrictions together.")
    return read


def _notes(null: NullScores, matrix: Array, total: Array) -> tuple[str, ...]:
    # A cluster's take of the scores that move one estimate alone is its share in that estimate.
    share = np.einsum("jgs,js->jg", null.takes, matrix) / np.diagonal(total)[:, None]
    if share.max() < _DOMINANT_SHARE:
        return ()
    return (
        f"One cluster holds {min(share.max(), 1):.0%} of the information on what is tested, as "
        "a single treated one does. The test is then unreliable, and tends to reject too rarely.",
    )


def _label(read: Restrictions) -> str:
    labels = dict.fromkeys(zip(read.labels, read.values, strict=True))
    return ", ".join(text if "=" in text else f"{text} = {value + 0:g}" for text, value in labels)


def wild_cluster_test(
    result: Estimates, hypothesis: Any, reps: int, weights: str, seed: Any
) -> WildClusterTest:
    (codes, count), record, fit = _clusters(result), result._record, result._fit
    read = _hypothesis(result, hypothesis, count)
    if (weights := choose("weights", weights, ("auto", *POINTS))) == "auto":
        weights = "webb" if count <= MOST_WEBB_CLUSTERS else "rademacher"
    if seed is None or isinstance(seed, np.random.Generator):
        seed = np.random.default_rng(seed).integers(2**31)
    reps, seed = whole_number("reps", reps, 2), whole_number("seed", seed, 0)
    draws, hessian = Multipliers(weights, count, reps, seed), None
    spare = fit.nobs - len(record.names) - fit.n_effects((codes,))
    minimizes = result._lr_refusal is None
    if not (squares := minimizes and fit.objective.loss.quadratic):
        with quietly():
            hessian = result._lr_covariance.hessian
    if result.df_resid <= 0 or (hessian is None and not squares):
        raise _refuse("the fit has no standard errors. Its summary says why.")
    imposer = Imposer(fit, codes, count, read.matrix @ record.jacobian, hessian, minimizes)
    estimates, df = read.matrix @ record.estimates, len(read.matrix)
    null = imposer.at(estimates - read.values)
    if not null.varies:
        raise _refuse(
            "the clusters show no variation in what is tested, as when each has a coefficient "
            "of its own."
        )
    statistic = wald(*null.observed)[0] / df
    if record.errors.use_correction:
        statistic *= (count - 1) / count * spare / (fit.nobs - 1)
    if df == 1:
        statistic = np.copysign(np.sqrt(statistic), null.observed[0].item())
    law = f"{draws.reps:,} draws of {weights.title()} weights on {count} clusters"
    return WildClusterTest(
        float(statistic),
        draws.pvalue(null),
        df,
        f"Wild cluster {'t' if df == 1 else 'F'} test",
        _label(read),
        f"all {law}" if draws.enumerated else law,
        draws.reps,
        seed,
        _notes(null, imposer.matrix, null.pulls @ imposer.matrix.T),
        float(estimates[0]),
        imposer,
        draws,
    )
