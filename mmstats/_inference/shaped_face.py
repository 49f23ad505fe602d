"""The linear terms of a shaped fit, with the curves' knots taken as known."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.shaped.active_set import STIFFNESS
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.shaped.systems import LeastSquares
from mmstats._typing import Array


def linearized_columns(
    space: Space, zero: Array, X: Array, curvature: Array, carriers: Array
) -> Array:
    """X less its least-squares fit, under ``curvature``, by centred curves with the fit's knots.

    By the Frisch-Waugh-Lovell theorem, a regression on these columns has the errors of one on X
    and the curves together. Centred means orthogonal to each row of ``carriers``.
    """
    curves = Space(X[:, :0], space.curves)
    curves.compiled = space.compiled
    zero = zero[space.n_linear :]
    face = curves.freezing(zero & curves.is_jump)
    system = LeastSquares(face)
    held = zero & ~curves.is_jump & space.kinked[space.n_linear :]
    system.factor(curvature, held * (STIFFNESS * curvature.sum()))

    def fitted(pulls: Array) -> Array:
        solved = (system.solve(face.add_transpose(np.zeros(face.size), pull)) for pull in pulls)
        return np.array([face.predictor(theta) for theta in solved]).reshape(pulls.shape).T

    projected, levels = fitted(X.T * curvature), fitted(carriers)
    shares = np.linalg.lstsq(carriers @ levels, carriers @ projected, rcond=1e-10)[0]
    return X - projected + levels @ shares
