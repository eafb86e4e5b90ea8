"""The peak of mu of a closed loop over frequency, and what its band cannot show.

Start at `over_frequency`. `growth` finds unbounded figures first. `aliases` and `on_data`
add what sampling and measurement hide.
"""
