"""Arithmetic on numbers and vectors, as a study file and its templates spell it."""
