"""What the families share when they design from a plant's model.

`plant_properties` reads time scales and gains from a plant, `pairing` chooses which input serves
which output, `simc` tunes one loop, and `row_rules` says which elements can be inverted. `keys`
reads the keys that several families' tables have, and `model` the simpler model to design on.
"""
