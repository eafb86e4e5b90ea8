"""Responses that are known only at measured frequencies.

Start at `frequency_data`. `arcs` says where such a response runs between its points, and
`system` pairs it with a fitted model.
"""
