"""Estimators: recipes that turn a sample into a fit, and that can be applied again to others."""
