"""PID control: decentralised loops or a full matrix, and rules for starting values.

Start at `family`.
"""
