"""How kernels are compiled by numba, and cached.

Start at `jit`. Only the other modules reach into numba's internals, and each is optional.
"""
