"""Cascade control: each PID gives the set point of the next, with feedforward at any level.

Start at `family`. `layout` reads which signals the levels use, and `starts` tunes them one by one.
"""
