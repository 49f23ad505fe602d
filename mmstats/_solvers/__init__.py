"""Solvers. They see arrays only, and all return a `Solution`."""
