"""What a goal in plain terms, a `peak` and a `speed`, means for one controller's structure.

Start at `fastest`, which spells the goal out. `conditions` adds the figures that go with it.
"""
