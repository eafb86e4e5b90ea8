"""Transfer functions as people type them.

Text passes through `tokens` and `parser` to a `syntax` tree. Start at `expression`.
"""
