"""Reproductions and benchmarks. Run them with `python -m experiments`."""
