"""A package, so that benchmarks/simulation.py does not hide this folder from imports."""
