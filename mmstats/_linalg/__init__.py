"""Rows in blocks, the design matrix and its one factorization."""
