"""A package, so that benchmarks/synthesis.py does not hide this folder from imports."""
