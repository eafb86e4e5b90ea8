"""The peak of mu over frequency, and its proof.

Start at `api`. `search` finds the peak and `intervals` proves it; with real parameters, `boxes`
divides their ranges too.
"""
