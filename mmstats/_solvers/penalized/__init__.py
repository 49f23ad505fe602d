"""Solvers for a mean loss plus a penalty. They see arrays only."""
