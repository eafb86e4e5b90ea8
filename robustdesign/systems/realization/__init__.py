"""Between transfer matrices and minimal state spaces.

Start at `layouts`.
"""
