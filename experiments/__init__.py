"""Reproductions, benchmarks and worked examples: `python -m experiments.NAME`."""
