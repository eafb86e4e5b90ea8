"""The peak of mu over frequency, and its proof.

Start at `api`; `search` finds the peak, and `rational_proof` proves it.
"""
