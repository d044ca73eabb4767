"""The benchmarks of the global search, whose results are in docs/benchmarks-global.md."""
