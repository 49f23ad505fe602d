"""``bootstrap()``: reading its arguments, and the record of its replicates."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._formula.groups import read_groups
from mmstats._inference.bootstrap import Plan, Replicates, checked_against
from mmstats._inference.covariance import few_clusters_note
from mmstats._inference.schemes import METHODS, Scheme
from mmstats._linalg.rows import needs_memory
from mmstats._messages import choose, listed, quietly, warn, whole_number
from mmstats._record.schema import Draws
from mmstats._results.estimates import Estimates
from mmstats._typing import Array
from mmstats.errors import InferenceWarning


def read_plan(
    result: Estimates,
    reps: int,
    method: str,
    groups: Any,
    seed: Any,
    n_jobs: int,
    block_length: int | None,
    progress: bool,
) -> Plan:
    """The plan of a bootstrap. A fit with clustered errors resamples its clusters by default."""
    rows, options = result._fit.objective.design.rows, result._record.errors
    method = choose("method", method, METHODS)
    if not rows.in_memory and method != "multiplier":
        raise needs_memory(f"The {method} bootstrap", 'Use method="multiplier".')
    rows.show_progress(progress)
    codes, counts = options.groups, options.n_groups
    if groups is None and not codes and method != "block" and result._record.data.absorbed:
        groups = result._record.data.absorbed[0].factor
    if groups is not None:
        codes, _, counts = read_groups(result._record.data, groups, "groups")
    if len(codes) > 1:
        raise ValueError('The bootstrap resamples one way of clustering: pass groups="column".')
    length = 1
    if method == "block":
        if "groups" in result._record.data.rows:
            raise ValueError('Blocks are runs of rows; to resample groups use method="pairs".')
        if codes:
            raise ValueError('Blocks are runs of rows; to resample clusters use method="pairs".')
        length = round(result.nobs ** (1 / 3)) if block_length is None else block_length
        if whole_number("block_length", length, 1) > result.nobs / 2:
            raise ValueError(f"block_length must be at most half of the {result.nobs:.0f} rows.")
    elif block_length is not None:
        raise ValueError('block_length goes with method="block".')
    if isinstance(seed, np.random.Generator) or seed is None:
        seed = np.random.default_rng(seed).integers(2**31)
    scheme = Scheme(method, codes[0], counts[0]) if codes else Scheme(method, None, 0, int(length))
    return Plan(
        scheme, whole_number("reps", reps, 2), whole_number("seed", seed, 0), n_jobs, progress
    )


def failure_note(failed: int, reps: int) -> tuple[str, ...]:
    if not failed:
        return ()
    message = (
        f"{failed} of {reps} replicates failed: they have no optimum in the basin of the fit, or "
        "did not converge. They are NaN in draws, and the inference comes from the rest."
    )
    return (warn(message, InferenceWarning),)


def _own_errors(result: Estimates, scheme: Scheme) -> Array | None:
    """The fit's analytic errors, in silence, if it has any that estimate what the scheme does."""
    options = result._record.errors
    alike = tuple(options.n_groups or (0,)) == (scheme.n_groups,)
    alike = alike and (options.kind == "HAC") == (scheme.method == "block")
    if alike and not result._is_shrunk and result._fit.objective.design.rows.in_memory:
        with quietly(), suppress(ValueError):
            return result._replace(replace(result._record, draws=None))._errors
    return None


def record_draws(result: Estimates, plan: Plan, replicates: Replicates) -> Draws:
    """The record of the replicates, with a note on each thing that went wrong among them."""
    (params, lost, curves, aux), names = replicates, result._record.names
    scheme, mask = plan.scheme, result._fit.mask()
    # What has no error in any case is not missed in a replicate.
    wanted = np.ones(len(names), dtype=bool) if mask is None else ~np.isnan(mask.matrix.diagonal())
    failed, lost = np.isnan(params[:, wanted]).any(axis=1), lost & wanted
    unit = "groups" if "groups" in result._record.data.rows else "rows"
    unit = f"blocks of {scheme.block_length} rows" if scheme.method == "block" else unit
    if scheme.n_groups:
        unit = f"{scheme.n_groups} clusters"
    notes = (
        f"Errors and percentile intervals are from {plan.reps} {scheme.method} bootstrap "
        f"replicates over {unit} (seed {plan.seed}).",
        *failure_note(int(failed.sum()), plan.reps),
        *few_clusters_note(scheme.n_groups),
    )
    if lost.any():
        affected = [names[at] for at in np.flatnonzero(lost.any(axis=0))]
        message = (
            f"{lost.any(axis=1).sum()} of {plan.reps} replicates lost every row of some level, "
            f"and so have no estimate of {listed(affected)}. Those are NaN in draws, and their "
            'errors come from the other replicates; method="multiplier" keeps every row.'
        )
        notes += (warn(message, InferenceWarning),)
    params = np.where(lost, np.nan, params)
    if plan.reps >= 10 and (errors := _own_errors(result, scheme)) is not None:
        params, doubts = checked_against(errors, params, names, result._fit)
        notes += doubts
    own = scheme.n_groups, notes, scheme.groups, curves, mask, aux
    return Draws(params, scheme.method, plan.seed, *own)
