"""Benchmarks of vrpopt told every output. docs/benchmarks-fits.md describes each."""
