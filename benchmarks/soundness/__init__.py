"""Seeded random loops, analysed by robustdesign and judged by oracles that share no code with it.

`loops` draws each loop twice over: as the tables of a study, and as the `systems` that the
`oracles` work on. `checks` holds every claim of the analysis against them. `traps` are
families that are built to draw a false claim.
"""
