"""Quantiles of a censored response, as series of check-loss programs for many weights at once."""
