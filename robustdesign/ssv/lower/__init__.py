"""Lower bounds on mu, each with the perturbation that attains it.

Start at `search`.
"""
