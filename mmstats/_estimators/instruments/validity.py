"""The tests of endogeneity and of over-identification, at the two-stage least-squares fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._estimators.instruments.stages import Stages
from mmstats._inference.covariance import CLUSTERED, CovarianceOptions
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.effect_counts import count_effects
from mmstats._inference.influence import Influence
from mmstats._inference.last_columns import LastColumns
from mmstats._inference.reduced_form import TOO_FEW, Test, Undefined, f_test, wald, whitener
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import side_by_side
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._typing import Array


def wu_hausman(stages: Stages, options: CovarianceOptions) -> Test:
    """The F of the first stages' residuals, as further regressors of least squares."""
    _check_inexact(stages)
    block, nobs = stages.design.rows.whole(), stages.sample.nobs
    fitted, left = stages.split_regressors
    # Along these axes the regressors are uncorrelated, in their fitted parts and in the rest.
    ratios, axes = np.linalg.eigh(block.weigh(left) @ left.T / nobs)
    fitted, left, ratios = axes.T @ fitted, axes.T @ left, ratios.clip(0)[:, None]
    if not (varies := ratios[:, 0] > 1e-14 * max(ratios.max(), 1)).any():
        raise Undefined("the instruments explain the regressors exactly")
    regressors = (fitted + left) / np.sqrt(1 + ratios)
    tested = (left - ratios * fitted)[varies] / np.sqrt(ratios * (1 + ratios))[varies]
    columns, resid = np.vstack([regressors, tested]), stages.two_stage_resid
    coefs = columns @ block.weigh(resid) / nobs
    X = side_by_side(block.X[:, : stages.controls.size], columns.T)
    last = LastColumns(Design(MemoryRows(replace(block, X=X)), nobs), tested, stages.effects)
    matrix, df, shrink = last.covariance((resid - coefs @ columns)[None], options)
    return f_test(df and wald(coefs[len(regressors) :], matrix), len(tested), df, shrink)


def sargan(stages: Stages) -> Test:
    """The rows times the share of the residuals' variance that the instruments explain."""
    _check_inexact(stages)
    block, resid = stages.design.rows.whole(), stages.two_stage_resid
    coefs = stages.reduced_form[0][:, stages.controls.size :]
    moments = coefs[0] - stages.two_stage @ coefs[1:]
    share = moments @ moments * stages.sample.nobs / block.total(resid**2)
    return _overidentified(stages, share * _informative_rows(stages))


def hansen_j(stages: Stages, options: CovarianceOptions) -> Test:
    """The least value of the two-step GMM criterion."""
    _check_inexact(stages)
    block, resid = stages.design.rows.whole(), stages.two_stage_resid
    check_clusters(stages, options)
    root = whitener(moment_variance(block, stages.excluded, resid, options))
    coefs = stages.reduced_form[0][:, stages.controls.size :] @ root
    moments = coefs[0] - stages.two_stage @ coefs[1:]
    moments -= np.linalg.lstsq(coefs[1:].T, moments)[0] @ coefs[1:]
    rows = _informative_rows(stages, () if options.places else options.groups)
    return _overidentified(stages, moments @ moments * rows * stages.sample.nobs)


def check_clusters(stages: Stages, options: CovarianceOptions) -> None:
    """With as many clusters as instruments the weights exist, but fit the moments exactly."""
    if options.kind in CLUSTERED and min(options.n_groups) <= stages.used.size:
        raise Undefined(TOO_FEW)


def moment_variance(
    block: Block, columns: Array, resid: Array, options: CovarianceOptions
) -> Array:
    """That of the sums of ``columns * resid``, of the kind asked for but with no correction."""
    kind = "cluster" if options.kind in CLUSTERED else options.kind
    kind = "HC0" if kind in ("HC1", "HC2", "HC3") else kind
    plain = replace(options, kind=kind, use_correction=False, as_clusters=False)
    scored = replace(block, X=columns.T, extra={**block.extra, "resid": resid})
    return Influence(scored.as_rows(), _moments, block.total_weight(), 0).meat(plain)


def _moments(block: Block) -> Array:
    return block.X * block.extra["resid"][:, None]


def _informative_rows(stages: Stages, ways: tuple[Array, ...] = ()) -> float:
    """Each absorbed effect fits a row. To count those would double the statistic of two periods."""
    effects = count_effects(stages.effects, ways) if stages.effects else 1
    return stages.sample.nobs - max(effects - 1, 0)


def _overidentified(stages: Stages, statistic: float) -> Test:
    df = stages.used.size - stages.endogenous.size
    return Test(statistic, df, chi2_tail(statistic, df))


def _check_inexact(stages: Stages) -> None:
    if stages.is_exact:
        raise Undefined("every residual is zero")
