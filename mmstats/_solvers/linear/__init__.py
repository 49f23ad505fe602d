"""Exact minimization of piecewise-linear objectives."""
