"""Uncertain parameters pulled out of a plant, into a linear fractional transformation (LFT).

Start at `pull_out`.
"""
