"""Where trials run, and the journal that keeps them.

Start at `workers`.
"""
