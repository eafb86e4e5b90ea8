"""From what the user has to runs that can be fitted.

Start at `sources`, which opens files, data frames and arrays. `time_axis` finds their times, and
`runs` gives the columns their roles, and mends gaps and repeats. `artifacts` finds what the
recording did to a signal, and `modes` reads a mode column.
"""
