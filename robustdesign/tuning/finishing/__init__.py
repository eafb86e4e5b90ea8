"""After a search: what the goal's one figure leaves open is settled, with no random number.

Start at `steps`. It puts `unseen` parameters back at their start. For a goal in plain terms it then
attends to the loops that do not set the figure (`own_loops`), and to what acts only on disturbances
or set points (`open_paths`).
"""
