"""Upper bounds on mu, from D and G scalings.

Start at `certificate`, which says what scalings prove. `fast` and `lmi` find them.
"""
