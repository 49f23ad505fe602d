"""Choosing a penalty's strength, and inference after it."""
