"""Stepped variables: rounding to their grids, and the search among neighbouring grid points."""
