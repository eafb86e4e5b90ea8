"""The uncertainty of a continuous plant, as a sampled controller sees it: with all its aliases.

Start at `plant`, which builds the generalised plant. `sums` bounds the sum over the aliases.
"""
