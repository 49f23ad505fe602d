"""The scores of a fit's clusters with a null hypothesis imposed, for the wild cluster test.

A convex loss of one predictor is fitted again under the null, and its scores or gradient taken
there (Kline and Santos, 2012; Hagemann, 2017). Any other has the null imposed on its quadratic
form at the estimates: the scores of a redescending loss vanish at a null that is far off, and
would accept it. For least squares the two are the same.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._inference import density
from mmstats._inference.clusters import Curvature
from mmstats._inference.equalities import substitution
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.likelihood_ratio import Null, _restricted_block
from mmstats._inference.quantile_covariance import _derivatives_of
from mmstats._inference.wild_draws import NullScores
from mmstats._linalg.effects import Effects, Term
from mmstats._linalg.matrix import block_diagonal, dense, gram, positive_inverse
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed import AbsorbedSolution
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._typing import Array, Matrix

# Each cluster's leak into the others is of the order of 1 / G, and costs G solves to find.
_MOST_LEAKING_CLUSTERS = 1000
PerRow = Callable[[Block], Array]


def _by_cluster(count: int, block: Block, values: Array, columns: Matrix) -> Array:
    """The weighted sums of ``values`` times ``columns`` in each cluster."""
    from scipy import sparse

    parts = block.weigh(values), block.extra["cluster0"].astype(np.intp), np.arange(len(block) + 1)
    return dense(sparse.csc_array(parts, shape=(count, len(block))) @ columns)


def _ones(block: Block) -> Array:
    return np.ones(len(block))


def _curvatures(loss: Loss, y: Array, eta: Array, aux: Array) -> Array:
    if loss.cornered:
        return np.ones(y.size)
    weights = (loss.second if loss.likelihood else loss.working_weights)(y, eta, aux)
    return np.maximum(weights, 0.0) * np.ones(y.size)


@dataclass(frozen=True)
class _Squares:
    """A weighted least-squares problem: rows, and each one's slope and curvature."""

    rows: Rows
    slopes: PerRow
    curvatures: Curvature

    def total(self) -> Array:
        curvatures = self.curvatures
        return self.rows.sum(lambda block: gram(block.X, block.weigh(curvatures(block))))

    def sums(self, count: int, pulls: Array) -> tuple[Array, Array]:
        """Each cluster's scores, and its Hessian times each of the pulls."""
        slopes, curvatures = self.slopes, self.curvatures

        def of(block: Block) -> Array:
            values = [-slopes(block), *(block.X @ pulls.T).T * curvatures(block)]
            return np.array([_by_cluster(count, block, each, block.X) for each in values])

        found = self.rows.sum(of)
        return found[0], found[1:]

    def leaks(self, effects: Effects | None, count: int, pulls: Array) -> Array | None:
        """What effects that cross the clusters take from each one's part, (q, 1 + q, G, G).

        The second axis is for the residuals, and for their move along each of the pulls.
        """
        from scipy import sparse

        if effects is None or count > _MOST_LEAKING_CLUSTERS:
            return None
        block = self.rows.whole()
        codes = block.extra["cluster0"].astype(np.intp)
        if all(_is_nested(term.codes, term.n_levels, codes) for term in effects.terms):
            return None
        weights = block.weigh(self.curvatures(block))
        values = [-block.weigh(self.slopes(block)), *(block.X @ pulls.T).T * weights]
        members = np.split(np.argsort(codes), np.bincount(codes, minlength=count).cumsum()[:-1])
        tables: list[list[Any]] = [[] for _ in values]
        for rows in members:
            part = Effects(_on_rows(term, rows) for term in effects.terms)
            for table, each in zip(tables, values, strict=True):
                table.append(sparse.csr_array(part.sums(each[rows])[None]))
        sums, normal = [sparse.vstack(table, "csr") for table in tables], effects.normal(weights)
        leaks = np.empty((len(pulls), len(values), count, count))
        for at, (own, each) in enumerate(zip(sums[1:], values[1:], strict=True)):
            for start in range(0, count, 16):
                fitted = normal.inverse(own[start : start + 16].toarray(), np.abs(each).mean())
                leaks[at, :, start : start + 16] = [(other @ fitted.T).T for other in sums]
        return leaks


def _on_rows(term: Term, rows: Array) -> Term:
    """Unlike `Term.take`, it keeps every level."""
    slopes = None if term.slopes is None else term.slopes[:, rows]
    return replace(term, codes=term.codes[rows], slopes=slopes)


def _is_nested(levels: Array, n_levels: int, codes: Array) -> bool:
    some = np.zeros(n_levels, codes.dtype)
    some[levels] = codes
    return bool(np.array_equal(some[levels], codes))


@dataclass(frozen=True)
class Imposer:
    """Imposes that ``matrix @ theta`` lies some gaps below its estimate.

    The rows of ``matrix`` are independent. ``hessian`` is that of the fit's own covariance, which
    least squares does without. ``minimizes`` is whether the estimates are the minimum of the loss.
    """

    fit: Fit
    codes: Any
    count: int
    matrix: Array
    hessian: Array | None
    minimizes: bool

    @cached_property
    def _rows(self) -> Rows:
        return self.fit.objective.design.rows.with_extra("cluster0", self.codes)

    @property
    def refits(self) -> bool:
        loss = self.fit.objective.loss
        plain = loss.separable and loss.n_outputs == 1 and not loss.n_aux
        return self.minimizes and plain and loss.convex and not loss.quadratic

    def at(self, gaps: Array) -> NullScores:
        if self.refits:
            # A null may be too far off to be fitted, or leave all the curvature to a few rows.
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                if (found := self._refitted(gaps)) is not None and found.varies:
                    return found
        free, shares = self._quadratic
        steps = np.linalg.solve(free.pulls @ self.matrix.T, gaps)
        leaks = free.leaks
        if leaks is not None:
            leaks = np.tensordot(np.append(1.0, steps), leaks, (0, 1))
        return replace(free, scores=free.scores + np.tensordot(steps, shares, 1), leaks=leaks)

    def _on(self, squares: _Squares, total: Array) -> tuple[NullScores, Array]:
        inverse = positive_inverse(total)
        pulls = self.matrix @ inverse
        scores, shares = squares.sums(self.count, pulls)
        leaks = squares.leaks(self.fit.effects, self.count, pulls)
        return NullScores(scores, pulls, shares @ inverse, leaks), shares

    # By the quadratic form.

    @cached_property
    def _quadratic(self) -> tuple[NullScores, Array]:
        """The scores at the estimates, and how they change along each of the pulls."""
        fit, objective = self.fit, self.fit.objective
        predictor, theta = objective.predictor, fit.theta
        if self.minimizes and objective.loss.quadratic:
            squares = _Squares(self._rows, lambda b: predictor(b, theta)[0] - b.y, _ones)
            return self._on(squares, objective.design.gram * fit.nobs)
        if fit.effects is not None or objective.loss.cornered or not self.minimizes:
            return self._by_weights()
        hessian = fit.hessian()
        inverse, shares = positive_inverse(hessian) / fit.nobs, []
        for pull in (pulls := self.matrix @ inverse):
            step = 1e-5 * np.sqrt(objective.loss.unit(fit.aux) / (pull @ hessian @ pull))
            low, high = (self._scores(fit.at(theta + h * pull).scores()) for h in (-step, step))
            shares.append((low - high) / (2 * step))
        scores = self._scores(fit.scores())
        return NullScores(scores, pulls, np.array(shares) @ inverse), np.array(shares)

    def _scores(self, scores: Scores) -> Array:
        count, width = self.count, self.fit.objective.size
        return -self._rows.sum(lambda b: _by_cluster(count, b, _ones(b), scores(b)), width)

    def _by_weights(self) -> tuple[NullScores, Array]:
        """Where clusters have no Hessian of their own, they share the fit's by their weights."""
        fit, count, width = self.fit, self.count, self.fit.objective.n_coefs
        predictor, theta = fit.objective.predictor, fit.theta
        squares = _Squares(
            self._rows, _ones, lambda b: _curvatures(predictor.loss, b.y, *predictor(b, theta))
        )
        total = block_diagonal([squares.total(), fit.nobs * np.eye(fit.aux.size)])
        inverse = positive_inverse(total)
        pulls = self.matrix @ inverse
        of_aux = -self._scores(lambda block: _ones(block)[:, None]) * pulls[:, None, width:]
        shares = np.concatenate([squares.sums(count, pulls[:, :width])[1], of_aux], axis=2)
        bread = positive_inverse(cast(Array, self.hessian)) / fit.nobs
        scores = self._scores(fit.scores())
        scores = (scores - scores.mean(axis=0)) @ bread @ total
        return NullScores(scores, pulls, shares @ inverse), shares

    # By a fit under the null.

    def _refitted(self, gaps: Array) -> NullScores | None:
        fit, objective = self.fit, self.fit.objective
        plane = Polyhedron(self.matrix, self.matrix @ fit.theta - gaps, np.ones(len(gaps), bool))
        null = cast(Null, substitution(objective, plane, fit.theta))
        narrow, start = null.restrict(objective), null.start(objective)
        found = replace(fit.solution, theta=start)
        if narrow.size or fit.effects is not None:
            found = fit.solve(narrow, start)
        if not found.convergence.converged:
            return None
        if fit.effects is not None:
            squares = self._absorbed(fit.effects, cast(AbsorbedSolution, found))
        else:
            squares = self._plain(null, replace(fit, objective=narrow, solution=found, ends=()))
        made = self._on(squares, squares.total())[0]
        return made if made.leaks is None else replace(made, leaks=made.leaks[:, 0])

    def _plain(self, null: Null, restricted: Fit) -> _Squares:
        objective, predictor = self.fit.objective, self.fit.objective.predictor
        loss, theta = objective.loss, null.theta(objective, restricted.theta)
        if not loss.cornered:
            return _Squares(
                self._rows,
                lambda block: loss.slope(block.y, *predictor(block, theta)),
                lambda block: _curvatures(loss, block.y, *predictor(block, theta)),
            )
        signs = _derivatives_of(restricted, restricted.theta.size > 0)
        narrowed = partial(_restricted_block, predictor, null.anchor, null.free)
        return _Squares(self._rows, lambda block: -signs(narrowed(block))[0], self._densities)

    @cached_property
    def _densities(self) -> Curvature:
        found = density.kernel_densities(self.fit)
        return _ones if found is None else lambda block: found(block)[0]

    def _absorbed(self, effects: Effects, found: AbsorbedSolution) -> _Squares:
        loss, block = self.fit.objective.loss, self._rows.whole()
        curvatures = _curvatures(loss, block.y, found.eta, found.theta[:0])
        if loss.smooth:
            slopes = loss.slope(block.y, found.eta, found.theta[:0])
        else:
            slopes = cast(Array, found.slope) / block.weigh(_ones(block))
        X = effects.normal(block.weigh(curvatures)).partial_out(dense(block.X).T).T
        extra = {**block.extra, "slope": slopes, "curvature": curvatures}
        rows = MemoryRows(replace(block, X=X, extra=extra))
        return _Squares(rows, lambda b: b.extra["slope"], lambda b: b.extra["curvature"])
