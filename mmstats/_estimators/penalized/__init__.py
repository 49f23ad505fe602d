"""Penalized fits of any estimator: choosing the strength, and inference after it."""
