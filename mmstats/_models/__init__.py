"""One short file a model: its loss, start, solver and default covariance."""
