"""The benchmarks of the global search, whose results are in benchmarks/results/global-search.md."""
