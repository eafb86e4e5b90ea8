"""Discrete internal model control of one loop, with a model of the disturbance.

Start at `family`.
"""
