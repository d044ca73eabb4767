"""Benchmarks of vrpopt told every output. benchmarks/results/fits.md describes each."""
