"""A package, so that benchmarks/fitting.py does not hide this folder from imports."""
