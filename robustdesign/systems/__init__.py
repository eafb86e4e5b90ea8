"""Linear systems with exact delays: as state spaces, and as matrices of transfer functions.

Start at `state_space`.
"""
