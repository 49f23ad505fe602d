"""The covariance that a user's keywords ask for, and the warnings that go with it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.instruments.identification import identification_of
from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData
from mmstats._formula.groups import read_groups
from mmstats._formula.places import check_one_row_a_period, read_degrees, read_periods
from mmstats._inference.cluster_counts import cluster_notes
from mmstats._inference.covariance import (
    CLUSTERED,
    CORRECTED,
    HAC_KERNELS,
    NEIGHBOURLY,
    CovarianceOptions,
)
from mmstats._inference.neighbours import spatial_extent
from mmstats._linalg.rows import needs_memory
from mmstats._messages import choose, reject_unknown, whole_number
from mmstats._typing import Array
from mmstats.errors import DataError

_LAGGED = ("maxlags", "kernel", "use_correction", "df_correction")
_COV_KWDS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "CR2": ("groups",),
    "CR3": ("groups",),
    "HAC": _LAGGED,
    "hac-panel": ("groups", "time", *_LAGGED),
    "hac-groupsum": ("time", "groups", *_LAGGED),
    "conley": ("lat", "lon", "cutoff", "kernel", "use_correction"),
}
# A term with more columns than this is taken for a set of controls.
_MOST_JUDGED = 4


def _kinds(estimator: Estimator, sample: Sample) -> tuple[str, ...]:
    """The estimator's covariances, less those that need a row to have a leverage or a place."""
    lacking: tuple[str, ...] = ("HC2", "HC3") if sample.equations else ()
    if not sample.loss_type.separable:
        lacking = ("HC2", "HC3", "CR2", "HAC")
    return tuple(kind for kind in estimator.cov_types if kind not in lacking)


def read_errors(
    estimator: Estimator, sample: Sample, given: Mapping[str, Any]
) -> CovarianceOptions:
    """The covariance that was asked for, among those that the model has."""
    data, kinds = sample.data, _kinds(estimator, sample)
    kind, cluster = given.get("cov_type"), given.get("cluster")
    keywords, default = dict(given.get("cov_kwds") or {}), estimator.default_cov_type(data.weighted)
    if str(kind).lower() in ("robust", "sandwich", "white", "hc"):
        meant = "HC1" if "HC1" in kinds else default
        raise ValueError(
            f"cov_type {kind!r} could be one of several. Use {meant!r} for errors that allow for "
            'unequal variances, or cluster="column" for dependent rows.'
        )
    if kind is not None:
        kind = choose("cov_type", kind, kinds)
    absorbed, loss = data.absorbed, sample.loss_type
    if absorbed and kind is None and cluster is None and not (loss.quadratic or loss.likelihood):
        cluster = absorbed[0].factor
    if cluster is not None:
        if kind not in (None, *CLUSTERED) or "groups" in keywords:
            raise ValueError(
                'cluster= sets the covariance: leave out its groups, and any cov_type but "CR2" '
                'or "CR3".'
            )
        kind, keywords["groups"] = choose("cov_type", kind or "cluster", kinds), cluster
    kind = kind or default
    reject_unknown(f"cov_kwds for {kind!r}", keywords, (*_COV_KWDS.get(kind, ()), "use_t"))
    if kind in ("HAC", "iid", *CORRECTED, *NEIGHBOURLY) and hasattr(data, "source"):
        raise needs_memory(f'cov_type="{kind}"', "Use the default errors, or clustered ones.")
    if kind in ("HC2", "HC3") and (absorbed or data.instruments) and hasattr(data, "source"):
        raise needs_memory(f'With effects or instruments, cov_type="{kind}"', 'Use "HC1".')
    if (use_t := given.get("use_t")) is None:
        usual = kind in CORRECTED or estimator.default_use_t(kind) or (absorbed and loss.location)
        use_t = keywords.get("use_t", usual)
    options = CovarianceOptions(kind, bool(use_t))
    if kind in CLUSTERED:
        correction = keywords.get("use_correction", estimator.corrects_clusters(sample))
        return _clustered(replace(options, use_correction=correction), data, keywords)
    if kind == "HAC":
        correction = keywords.get("use_correction", False)
        return _lagged(replace(options, use_correction=correction), sample.nobs, keywords)
    if kind in NEIGHBOURLY:
        return (_spatial if kind == "conley" else _panel)(options, data, keywords)
    return options


def _clustered(
    options: CovarianceOptions, data: ModelData, keywords: Mapping[str, Any]
) -> CovarianceOptions:
    if keywords.get("groups") is None:
        raise ValueError('Clustered errors need their groups: pass cluster="column".')
    groups, names, counts = read_groups(data, keywords["groups"], "cluster")
    if options.kind in CORRECTED and len(groups) > 1:
        raise ValueError(
            f'{options.kind} takes one way of clustering. Pass one column, or cluster="a:b" for '
            "the pairs of two."
        )
    if options.kind in CORRECTED and data.shapes:
        raise ValueError(
            f"{options.kind} cannot count the leverage of shape terms. Leave out cov_type, and "
            "check the errors against bootstrap()."
        )
    counted = keywords.get("df_correction", True) is not False
    return replace(
        options, groups=groups, group_names=names, n_groups=counts, df_correction=counted
    )


def _lagged(
    options: CovarianceOptions, periods: float, keywords: Mapping[str, Any]
) -> CovarianceOptions:
    if (lags := keywords.get("maxlags")) is None:
        lags = int(4 * (periods / 100) ** (2 / 9))
    kernel = choose("kernel", keywords.get("kernel", "bartlett"), HAC_KERNELS)
    return replace(options, maxlags=whole_number("maxlags", lags, 0), kernel=kernel)


def _panel(
    options: CovarianceOptions, data: ModelData, keywords: Mapping[str, Any]
) -> CovarianceOptions:
    """The groups are the units, or for Driscoll and Kraay's errors the periods."""
    by_unit, units, time = options.kind == "hac-panel", keywords.get("groups"), keywords.get("time")
    if time is None and (units is None or not by_unit):
        needed = '"groups": "unit", ' * by_unit + '"time": "period"'
        raise ValueError(f"{options.kind!r} errors need cov_kwds={{{needed}}}, with your columns.")
    times = None if time is None else read_periods(data, time)
    if times is not None and not times.any():
        raise DataError("time has one value in all the rows used, so there are no lags to sum.")
    if by_unit and units is not None:
        units = data.per_row(units, "groups", "labels")
    elif times is not None and by_unit:  # As in statsmodels, a unit begins where time goes back.
        units = np.cumsum(np.diff(times, prepend=times[0]) < 0)
    elif times is not None:
        units = np.unique(times, return_inverse=True)[1]
    assert units is not None
    if times is None:
        times = pd.Series(units).groupby(units).cumcount().to_numpy()
    if by_unit:
        check_one_row_a_period(data, units, times)
    if (count := int(units.max()) + 1) < 2:
        raise DataError('There is one unit in all the rows used. For one series use "HAC".')
    usual = "hac" if by_unit else "cluster"
    factor = keywords.get("use_correction", usual)
    factor = usual if factor is True else factor
    return replace(
        _lagged(options, np.unique(times).size, keywords),
        groups=(units,),
        n_groups=(count,),
        places=(times,),
        use_correction=bool(factor),
        as_clusters=bool(factor) and choose("use_correction", factor, ("hac", "cluster")) != "hac",
        df_correction=keywords.get("df_correction", True) is not False,
    )


def _spatial(
    options: CovarianceOptions, data: ModelData, keywords: Mapping[str, Any]
) -> CovarianceOptions:
    if lacking := [name for name in ("lat", "lon", "cutoff") if keywords.get(name) is None]:
        raise ValueError(
            f"Conley errors need {' and '.join(lacking)} in cov_kwds: lat and lon in degrees, and "
            "the cutoff in kilometres."
        )
    cutoff = keywords["cutoff"]
    if isinstance(cutoff, bool) or not (isinstance(cutoff, Real) and 0 < float(cutoff) < np.inf):
        raise ValueError(f"cutoff must be a positive number of kilometres, not {cutoff!r}.")
    found = replace(
        options,
        places=tuple(read_degrees(data, keywords[name], name) for name in ("lat", "lon")),
        cutoff=float(cutoff),
        kernel=choose("kernel", keywords.get("kernel", "uniform"), HAC_KERNELS),
        use_correction=bool(keywords.get("use_correction", False)),
    )
    if float(cutoff) >= spatial_extent(*found.places):
        raise ValueError(
            f"A cutoff of {cutoff:g} km makes all the rows neighbours, as if they were one "
            "cluster, and their errors zero. Choose one well below the extent of the data."
        )
    return found


def error_notes(fit: ModelFit, options: CovarianceOptions) -> tuple[str, ...]:
    """Warn if the clusters or periods are too few for these errors, or the instruments weak."""
    if fit.sample.data.instruments:
        identification_of(fit, options).warn_if_weak()  # The summary's note has the set too.
    if not options.n_groups:
        return ()
    data, first = fit.sample.data, getattr(fit, "levels", (fit,))[0]

    def judged() -> Array:
        if data.shapes or hasattr(fit, "selection") or fit.constraints is not None:
            return np.zeros(0, np.intp)
        columns = {
            at for term in dict(data.terms).values() if len(term) <= _MOST_JUDGED for at in term
        }
        names = {data.columns[at] for at in columns - {data.intercept}}
        prefix = f"{fit.sample.equations[0]}:" if fit.sample.equations else ""
        own = (name.removeprefix(prefix) in names for name in first.coordinates.names)
        return np.flatnonzero(list(own))

    # CR2 covers for least squares. In the other models it falls short, and CR3 overshoots.
    if fit.sample.loss_type.quadratic:
        kind, remedy = "CR2", ' Use cov_type="CR2" or wild_cluster_test().'
    else:
        kind, remedy = "CR3", ' Use wild_cluster_test(), or cov_type="CR3", which is cautious.'
    has_it = kind in fit.estimator.cov_types and not (data.shapes or hasattr(fit, "selection"))
    return cluster_notes(first, options, judged, remedy * (has_it and len(options.groups) == 1))
