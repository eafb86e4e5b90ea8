"""What results.json holds, and how it is written and read.

Start at `results`. The other modules are its parts.
"""
