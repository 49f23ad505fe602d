"""A module for each library whose results can be columns. None imports its library."""
