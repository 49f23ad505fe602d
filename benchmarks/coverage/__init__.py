"""Simulated coverage of intervals, and size and power of likelihood-ratio tests."""
