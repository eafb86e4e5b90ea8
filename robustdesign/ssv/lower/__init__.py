"""Lower bounds on mu, each with the perturbation that attains it.

Start at `search`, which chooses the starts. `ascent` climbs from each, on the eigenvalues of
`eigen`; `walk` and `spectral` supply starts of their own.
"""
