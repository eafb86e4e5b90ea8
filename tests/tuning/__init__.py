"""A package, so that benchmarks/tuning.py does not hide this folder from imports."""
