"""Between transfer matrices and minimal state spaces.

A realisation with a spare copy of an unstable pole cannot be stabilised, although the plant can. So
minimality decides verdicts, and is reached from the typed poles, never from computed eigenvalues.

Start at `layouts`, which places the delays and checks the result. `chains` realises the elements
and merges their shared poles, `mcmillan` counts the states that a pole needs, and `elements` goes
back from a state space to transfer functions.
"""
