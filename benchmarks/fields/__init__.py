"""Benchmarks of fits with a parameter in every cell of a grid."""
