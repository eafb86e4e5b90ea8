"""Compilation, threads, small dense algebra and polynomial roots. It knows no control theory.

Start at `compilation` for how kernels are compiled, and at `stacks` for algebra over frequency.
"""
