"""Instrumental variables: what every instrumented model shares, and the linear estimators."""
