"""Compiled twins of the losses whose small fits are repeated most. Other losses need none."""

from __future__ import annotations

import math

from mmstats._jit import jit
from mmstats._losses.base import Loss
from mmstats._losses.check import SmoothedCheck
from mmstats._losses.l2e import L2ELoss
from mmstats._losses.logistic import Logistic
from mmstats._losses.squared import Squared
from mmstats._typing import Array

_SQUARED, _LOGIT, _L2E, _UNIFORM, _GAUSSIAN, _LOGISTIC, _MOREAU = range(7)
_KINDS = {Squared: _SQUARED, Logistic: _LOGIT, L2ELoss: _L2E}
_KERNELS = {"uniform": _UNIFORM, "gaussian": _GAUSSIAN, "logistic": _LOGISTIC, "moreau": _MOREAU}
_SQUARE, _CROSS = 1 / (2 * math.sqrt(math.pi)), math.sqrt(2 / math.pi)
# The rows that `row_terms` fills.
SLOPE, SECOND, WORKING, MIXED = range(4)
# The kind of loss, its level and its bandwidth.
Form = tuple[int, float, float]


def compiled_form(loss: Loss) -> Form | None:
    """What `row_terms` needs of a loss. A subclass has no twin, since it may change anything."""
    if type(loss) is SmoothedCheck and loss.levels.size == 1 and loss.width is not None:
        return _KERNELS[loss.kernel], float(loss.levels.item()), float(loss.width)
    if type(loss) not in _KINDS:
        return None
    return _KINDS[type(loss)], 0.0, 1.0


@jit
def _rounded_corner(kind: int, u: float, q: float) -> tuple[float, float, float]:
    """A kernel's derivative, remainder and density."""
    if kind == _UNIFORM:
        psi = 0.5 * min(max(u, -1.0), 1.0) + (q - 0.5)
        return psi, (q - psi) * (psi - (q - 1)), 0.5 if abs(u) < 1 else 0.0
    if kind == _MOREAU:
        psi = min(max(u, q - 1), q)
        return psi, -0.5 * psi * psi, 1.0 if q - 1 < u < q else 0.0
    if kind == _GAUSSIAN:
        density = 0.5 * _CROSS * math.exp(-0.5 * min(u * u, 676.0))
        return q - 0.5 * math.erfc(u * math.sqrt(0.5)), density, density
    size = min(abs(u), 300.0)
    tail = math.exp(-size)
    rarer = tail / (1 + tail)
    psi = q - (rarer if u > 0 else 1 - rarer)
    return psi, math.log1p(tail) + size * rarer, rarer * (1 - rarer)


@jit
def row_terms(
    form: Form, y: Array, eta: Array, aux: float, shares: Array, terms: Array
) -> tuple[float, float, float]:
    """The mean loss, and its first and second derivatives in the aux.

    ``terms`` is given each row's `Loss.slope`, `second`, `working_weights` (for a loss that is
    not convex) and mixed derivative, times its share of the weight.
    """
    kind, q, width = form
    total = aux_slope = aux_second = 0.0
    tau = math.exp(aux)
    for i in range(y.size):
        share, resid = shares[i], y[i] - eta[i]
        if kind == _SQUARED:
            value, slope, second = 0.5 * resid * resid, -resid, 1.0
        elif kind == _LOGIT:
            tail = math.exp(-min(abs(eta[i]), 700.0))
            rarer = tail / (1 + tail)
            value = math.log1p(tail) + max(eta[i], 0.0) - y[i] * eta[i]
            slope, second = (1 - rarer if eta[i] > 0 else rarer) - y[i], rarer * (1 - rarer)
        elif kind == _L2E:
            z = min(max(tau * resid, -26.0), 26.0)
            squared = z * z
            pull = _CROSS * tau * math.exp(-0.5 * squared)
            value, slope = tau * _SQUARE - pull, -tau * z * pull
            second = tau * tau * pull * (1 - squared)
            terms[WORKING, i] = share * tau * tau * pull
            terms[MIXED, i] = share * slope * (3 - squared)
            aux_slope += share * (value + pull * squared)
            aux_second += share * (value + pull * squared * (4 - squared))
        else:
            psi, remainder, density = _rounded_corner(kind, resid / width, q)
            value, slope, second = width * remainder + resid * psi, -psi, density / width
        total += share * value
        terms[SLOPE, i], terms[SECOND, i] = share * slope, share * second
    return total, aux_slope, aux_second


@jit
def scales(form: Form, aux: float, aux_second: float) -> tuple[float, float, float]:
    """What the aux multiplies `Loss.bound` and `unit` at zero by, and `safe_aux_curvature`."""
    if form[0] != _L2E:
        return 1.0, 1.0, 1.0
    tau = math.exp(aux)
    return tau * tau * tau, tau, max(aux_second, 0.25 * tau)
