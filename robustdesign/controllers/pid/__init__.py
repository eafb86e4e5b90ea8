"""PID control: decentralised loops or a full matrix.

Start at `family`.
"""
