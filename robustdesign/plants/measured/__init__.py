"""Plants that are known by a measured frequency response.

Start at `plant`. `columns` reads a response from a table, and `fit` finds the model that stands
in for it wherever a response is not enough: in design rules and in simulation.
"""
