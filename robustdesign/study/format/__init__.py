"""The study file: its text, its tables, and the plain values that they give.

Start at `schema`.
"""
