"""Quantiles by way of a location and a scale model (Machado and Santos Silva, 2019)."""
