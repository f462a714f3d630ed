"""The benchmarks of `make bench`, which docs/reference/performance.md explains."""
