"""From formulas, uncertain parameters and nonlinear models to a plant.

Start at `plant`; `assembly` puts one together.
"""
