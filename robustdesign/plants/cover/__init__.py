"""A weight that covers a set of plants: each is the nominal one with an error below that weight.

Start at `fit`. `errors` measures the plants' errors, and `magnitude_fit` lays a weight over them.
"""

from robustdesign.plants.cover.fit import Cover, fit_cover

__all__ = ["Cover", "fit_cover"]
