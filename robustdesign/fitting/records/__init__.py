"""From what the user has to runs that can be fitted.

Start at `sources`, which opens files, data frames and arrays. `time_axis` finds their times, and
`runs` mends gaps, repeats and spikes.
"""
