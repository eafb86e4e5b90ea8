"""Upper bounds on mu, from D and G scalings.

Start at `certificate`, which says what scalings prove. `fast` and `lmi` find them, each
after `balance`. `fast` calls `newton` and `interior`; `cones`, `cone_algebra` and `step_equations`
serve the latter, and `lmi_problem` serves `lmi`.
"""
