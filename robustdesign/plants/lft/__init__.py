"""Uncertain parameters pulled out of a plant, into a linear fractional transformation (LFT).

A plant that is rational in its parameters can be written as a fixed system M with the parameters in
feedback: ``G = M22 + M21 Delta (I - M11 Delta)^-1 M12``, where Delta is diagonal and repeats each
parameter some number of times (Zhou, Doyle and Glover, 1996, chapter 10). The fewer the
repetitions, the faster and tighter the bounds on mu.

Start at `pull_out` for transfer functions, and at `state_matrices` for state spaces. Both give the
form in `affine`, which `normalized` scales to the stated ranges. `horner` saves repetitions.
"""
