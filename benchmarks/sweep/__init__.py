"""Fit drawn formulas on hundreds of real data sets, and flag what a referee would."""
