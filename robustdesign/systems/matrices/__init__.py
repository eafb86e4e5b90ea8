"""Algorithms on the plain matrices A, B, C and D, which the methods of `LinearSystem` call.

Start at `evaluation`, the frequency response.
"""
