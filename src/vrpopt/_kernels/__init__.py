"""Compiled kernels, built from vrp_ext/. They trust their callers to have checked all input."""
