"""The variance of summed scores whose rows depend on their neighbours in time or in space."""

from __future__ import annotations

import numpy as np

from mmstats._inference.covariance import CovarianceOptions
from mmstats._linalg.grouping import group_sums
from mmstats._typing import Array

EARTH_RADIUS = 6371.0  # in kilometres
# Points are paired a patch at a time, which bounds the memory whatever the cutoff.
_PATCH = 2048


def panel_meat(scores: Array, options: CovarianceOptions) -> Array:
    """Newey and West's sum within each unit, or over the periods' totals (Driscoll and Kraay)."""
    times = options.places[0].astype(np.int64)
    lags = min(options.maxlags, int(times.max()))
    if options.kind == "hac-panel":
        times = times + options.groups[0].astype(np.int64) * (times.max() + lags + 1)
    times, scores = group_sums(times, scores)
    total = scores.T @ scores
    for step in range(1, min(lags, times.size - 1) + 1):
        gaps = times[step:] - times[:-step]
        weights = (gaps <= lags) * _kernel(gaps / (options.maxlags + 1), options.kernel)
        product = (scores[step:].T * weights) @ scores[:-step]
        total += product + product.T
    return total


def _kernel(distances: Array, kernel: str) -> Array:
    return 1 - distances if kernel == "bartlett" else np.ones(distances.size)


def _on_the_sphere(lat: Array, lon: Array) -> Array:
    lat, lon = np.radians(lat), np.radians(lon)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def spatial_extent(lat: Array, lon: Array) -> float:
    """About the longest distance between two places, in kilometres; never more than that."""
    points = _on_the_sphere(lat, lon)
    end = points[np.argmin(points @ points[0])]
    chord = np.linalg.norm(points[np.argmin(points @ end)] - end)
    return float(2 * EARTH_RADIUS * np.arcsin(min(chord / 2, 1.0)))


def spatial_meat(scores: Array, options: CovarianceOptions) -> Array:
    """Conley's sum over the pairs of rows within the cutoff, by great-circle distance."""
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    places, codes = np.unique(options.places[0] + 1j * options.places[1], return_inverse=True)
    points = _on_the_sphere(places.real, places.imag)
    order = KDTree(points, leafsize=256).indices
    points, scores = points[order], group_sums(codes, scores)[1][order]
    angle = options.cutoff / EARTH_RADIUS
    chord = 2 * np.sin(angle / 2)
    patches = [slice(at, at + _PATCH) for at in range(0, len(points), _PATCH)]
    trees = [KDTree(points[patch]) for patch in patches]
    lows, highs = np.array([tree.mins for tree in trees]), np.array([tree.maxes for tree in trees])
    total = scores.T @ scores
    for at, (tree, patch) in enumerate(zip(trees, patches, strict=True)):
        apart = np.maximum(lows[at:] - highs[at], lows[at] - highs[at:]).clip(0)
        for other in at + np.flatnonzero(np.linalg.norm(apart, axis=1) <= chord):
            near = trees[other]
            if other == at:
                i, j = tree.query_pairs(chord, output_type="ndarray").T
            else:
                pairs = tree.sparse_distance_matrix(near, chord, output_type="ndarray")
                i, j = pairs["i"], pairs["j"]
            weights = np.ones(i.size)
            if options.kernel == "bartlett":
                chords = np.linalg.norm(tree.data[i] - near.data[j], axis=1)
                weights -= 2 * np.arcsin(np.minimum(chords / 2, 1.0)) / angle
            links = coo_array((weights, (i, j)), shape=(tree.n, near.n))
            product = scores[patch].T @ (links @ scores[patches[other]])
            total += product + product.T
    return total
