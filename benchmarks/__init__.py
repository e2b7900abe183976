"""Measurements. Each module runs with `python -m benchmarks.NAME` and writes JSON to benchmarks/out."""
