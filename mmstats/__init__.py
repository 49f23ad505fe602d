"""Robust, quantile, multinomial, penalized and shape-constrained regression."""
