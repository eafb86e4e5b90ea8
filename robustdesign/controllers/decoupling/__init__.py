"""Inverted decoupling (Garrido, Vázquez and Morilla, 2012).

Start at `family`.
"""
