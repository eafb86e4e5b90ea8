"""How wrong a fitted model may be.

Start at `error_bound`, which joins the `spread` between runs and steps, what the `residual`
leaves room for, any misfit in the `spectrum`, each possible `dead_time`, and a floor.
 `weight` covers the result with a transfer function.
"""
