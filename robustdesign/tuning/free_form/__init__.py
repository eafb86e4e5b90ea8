"""Tuning a ``state_space`` controller: the steps of `robustdesign.synthesis`, run as trials.

`design` states a task as a problem of synthesis, `jobs` holds the kinds of trial, and `search`
climbs through the orders. Start at `search`.
"""
