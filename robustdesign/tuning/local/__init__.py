"""From a starting point to a local optimum.

Start at `polish`.
"""
