"""Internal model control (IMC): invert what can be inverted, then filter.

Start at `family`.
"""
