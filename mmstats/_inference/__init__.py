"""Covariances, tests and resampling, for any loss."""
