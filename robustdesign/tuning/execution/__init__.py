"""Where trials run, and the journal that keeps them.

Start at `workers`, which runs `jobs` here or in other processes; `cluster` runs them on Dask.
"""
