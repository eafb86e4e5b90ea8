"""Linear systems with exact delays: as state spaces, and as matrices of transfer functions.

Start at `state_space`, whose `LinearSystem` is what the rest of the package computes with.
`transfer` and `transfer_matrix` hold poles and zeros as they were typed, and `realization` leads
from one form to the other.
"""
