"""What stands between a recorded input and the linear process: the valve, and the historian.

Start at `search`, which finds the `flaws` of a `valve` by the `evidence` in a record. `cycling`
does so for a loop that nobody moves. `wording` sizes them, and says what to do about each.
"""
