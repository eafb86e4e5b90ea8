"""The compiled Radau IIA integrator for block diagrams with exact delays.

Start at `refinement`, which runs a `trajectory` at ever tighter tolerances.
"""
