"""Benchmarks of the search for the front between several objectives."""
