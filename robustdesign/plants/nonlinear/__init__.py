"""Nonlinear plants: their equilibrium at an operating point, and their linear model there.

Start at `model`.
"""
