"""Nominal internal stability: by eigenvalues, or with delays by the argument principle.

Start at `check`.
"""
