"""What the families share when they design from a plant's model.

`plant_properties` reads time scales and gains from a plant, `pairing` chooses which input serves
which output, `simc` tunes one loop, and `row_rules` says which elements can be inverted. `keys`
reads the keys that several families' tables have, and `model` gives the model to design on, which
for a large state space is a `reduced` one. `unstable_modes` keeps a controller that holds a model
of an unstable plant internally stable.
"""
