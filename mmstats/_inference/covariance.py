"""A covariance, and the options that ask for one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmstats._inference.freedom import Freedom
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

CORRECTED = ("CR2", "CR3")
CLUSTERED = ("cluster", *CORRECTED)
NEIGHBOURLY = ("hac-panel", "hac-groupsum", "conley")
DEPENDENT = (*CLUSTERED, "HAC", *NEIGHBOURLY)
SANDWICHES = ("HC0", "HC1", "HC2", "HC3", *DEPENDENT)
HAC_KERNELS = ("bartlett", "uniform")
FEW_CLUSTERS = 20


@dataclass(frozen=True)
class CovarianceOptions:
    """The covariance that was asked for. ``groups`` holds integer codes, for one or two ways."""

    kind: str
    use_t: bool
    groups: tuple[Any, ...] = field(default=(), repr=False)
    group_names: tuple[str, ...] = ()
    n_groups: tuple[int, ...] = ()
    maxlags: int = 0
    kernel: str = "bartlett"
    use_correction: bool = True
    df_correction: bool = True
    # A model's own settings, such as statsmodels' kernel and bandwidth for quantile fits.
    own: dict[str, Any] = field(default_factory=dict)
    # Each row's period, or its latitude and longitude with a cutoff in kilometres.
    places: tuple[Any, ...] = field(default=(), repr=False)
    cutoff: float = 0.0
    # Whether a panel's small-sample factor is that of clusters.
    as_clusters: bool = False

    @property
    def label(self) -> str:
        if self.kind in CLUSTERED and self.group_names:
            return f"{self.kind} ({', '.join(self.group_names)})"
        if self.kind == "conley":
            return f"conley ({self.cutoff:g} km)"
        lagged = self.kind in ("HAC", *NEIGHBOURLY)
        return f"{self.kind} ({self.maxlags} lags)" if lagged else self.kind


@dataclass(frozen=True)
class Covariance:
    """The covariance of theta, and the Hessian of the mean loss that it was made with."""

    matrix: Array
    hessian: Array | None = None
    notes: tuple[str, ...] = ()
    # Set when another estimator stood in for the one that was asked for.
    substitute: str | None = None
    # Columns for the moves of the estimates that a mass point holds, and for the free ones.
    axes: tuple[Array, Array] | None = None
    # What gives each combination its own degrees of freedom, under CR2 and CR3.
    freedom: Freedom | None = None

    def holds(self, rows: Array) -> Array:
        """Which combinations a mass point holds in place, so that they have no error."""
        if self.axes is None:
            return np.zeros(len(rows), dtype=bool)
        held, free = (np.linalg.norm(rows @ each, axis=1) for each in self.axes)
        return free < 1e-7 * held

    def masked(self, mask: Covariance | None) -> Covariance:
        """This covariance with the NaNs, axes and notes of the mask, whose other entries are 0."""
        if mask is None:
            return self
        notes = mask.notes + self.notes
        return replace(self, matrix=self.matrix + mask.matrix, notes=notes, axes=mask.axes)

    def mapped(self, rows: Array) -> Covariance:
        """The covariance of ``rows @ theta``, which is NaN only where they touch a NaN."""
        unknown = np.isnan(np.diagonal(self.matrix))
        matrix = rows @ np.where(unknown | unknown[:, None], 0.0, self.matrix) @ rows.T
        lost = (rows[:, unknown] != 0).any(axis=1)
        matrix[lost] = matrix[:, lost] = np.nan
        axes = self.axes and (rows @ self.axes[0], rows @ self.axes[1])
        freedom = self.freedom and self.freedom.mapped(rows)
        return replace(self, matrix=matrix, hessian=None, axes=axes, freedom=freedom)


def undefined(size: int, reason: str) -> Covariance:
    note = warn(f"Standard errors are not defined: {reason}", InferenceWarning)
    return Covariance(np.full((size, size), np.nan), notes=(note,))


def repaired(covariance: Covariance, to_params: Array, kind: str = "") -> Covariance:
    """The covariance, made semidefinite if a variance is negative, as two-way ones can be.

    For a ``kind`` that sums over neighbours, the variance of any combination counts.
    """
    variances = np.einsum("ij,ij->i", to_params @ covariance.matrix, to_params)
    if kind not in NEIGHBOURLY and np.all(variances >= 0):
        return covariance
    spread = np.sqrt(np.abs(np.diagonal(covariance.matrix)))
    spread[spread == 0] = 1.0
    values, axes = np.linalg.eigh(covariance.matrix / np.outer(spread, spread))
    axes = spread[:, None] * axes
    notes, matrix = covariance.notes, (axes * values.clip(0)) @ axes.T
    if values[0] < -1e-8 * values[-1]:
        if np.any(np.einsum("ij,ij->i", to_params @ matrix, to_params) < -1e-8 * variances):
            reason = (
                "a variance is negative, and mending it leaves zero. Cluster in one way, or for "
                'a sum over neighbours use kernel="bartlett".'
            )
            return replace(undefined(len(matrix), reason), hessian=covariance.hessian)
        message = "The covariance gave a negative variance; its negative eigenvalues were set to 0."
        if kind in NEIGHBOURLY:
            message = (
                "The covariance was not positive semidefinite; its negative eigenvalues were set "
                'to 0. kernel="bartlett", or a shorter reach, makes that rarer.'
            )
        notes += (warn(message, InferenceWarning),)
    return replace(covariance, matrix=matrix, notes=notes)


def few_clusters_note(*counts: int, remedy: str = "") -> tuple[str, ...]:
    """A warning if any way of clustering has too few groups; a count of zero means no clusters."""
    n_groups = min(filter(None, counts), default=FEW_CLUSTERS)
    if n_groups >= FEW_CLUSTERS:
        return ()
    message = (
        f"There are only {n_groups} clusters. With fewer than {FEW_CLUSTERS}, clustered errors "
        "tend to be too small and tests reject too often."
    )
    return (warn(message + remedy, InferenceWarning),)
