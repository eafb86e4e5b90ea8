"""The generalised plant, and closing it with a controller.

Start at `generalized_plant`; `standard_loop` builds the usual one.
"""
