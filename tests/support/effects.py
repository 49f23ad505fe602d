"""Small designs of absorbed effects, and their dummies."""

import numpy as np

from mmstats._linalg.effects import Effects, Term

DESIGNS = ("one", "two", "three", "disconnected", "nested", "trends", "slopes", "sparse")


def factor(labels, slopes=None, intercept=True):
    levels, codes = np.unique(labels, return_inverse=True)
    return Term(codes, levels.size, intercept, None if slopes is None else np.array(slopes, float))


def panel(design, units=40, periods=8, seed=0):
    """An unbalanced panel with its rows shuffled."""
    rng = np.random.default_rng(seed)
    if design == "sparse":
        return Effects([factor(rng.integers(count, size=900)) for count in (280, 260)])
    unit, year = np.divmod(rng.permutation(units * periods)[: units * periods * 9 // 10], periods)
    firm, z = rng.integers(7, size=unit.size), rng.normal(size=unit.size)
    terms = {
        "one": [factor(unit)],
        "two": [factor(year), factor(unit)],
        "three": [factor(unit), factor(year), factor(firm)],
        "disconnected": [factor(unit), factor(year + periods * (unit % 3))],
        "nested": [factor(unit), factor(unit // 5), factor(year), factor(year // 2)],
        "trends": [factor(unit, [year + 10, np.where(unit < 5, 0.3, z)]), factor(year)],
        "slopes": [factor(unit), factor(firm, [z, year]), factor(year, [z * z], intercept=False)],
    }
    return Effects(terms[design])


def dummies(effects):
    blocks = []
    for term in effects.terms:
        columns = [np.ones(effects.n_rows)] * term.intercept
        columns += [] if term.slopes is None else list(term.slopes)
        cube = np.eye(term.n_levels)[term.codes][:, :, None] * np.transpose(columns)[:, None]
        blocks.append(cube.reshape(effects.n_rows, -1))
    return np.hstack(blocks)


def independent_dummies(effects):
    """An orthogonal basis of the dummies."""
    basis, sizes, _ = np.linalg.svd(dummies(effects), full_matrices=False)
    return basis[:, sizes > 1e-10 * sizes[0]] * np.sqrt(effects.n_rows)
