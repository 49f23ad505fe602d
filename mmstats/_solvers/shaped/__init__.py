"""Solvers for linear terms plus shape-constrained or total-variation curves."""
