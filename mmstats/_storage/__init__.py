"""Saves results as JSON and arrays, and loads them without running code from the file."""

from mmstats._storage.files import load, save

__all__ = ["load", "save"]
