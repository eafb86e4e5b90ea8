"""Mu synthesis: the best controller of a given order, with no structure and no starting values.

`dk_iteration` (on `hinfinity`) gives a controller of high order. `starts` reduces it, or adds a
pole to a controller of lower order, and `stabilize` mends a start that is unstable. `descent` then
lowers the true bound on mu over the entries of a `modal` form, by Newton's method on a smooth
`objective`. The package knows nothing of studies or trials: `tuning.free_form` states the
`problem`, and runs these steps as the trials of a search. Start at `descent`.
"""
