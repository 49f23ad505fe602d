"""Fits of any estimator whose formula has shape terms."""
