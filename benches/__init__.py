"""Benchmarks. Run `python -m benches` from the project's root; docs/performance.md explains."""
