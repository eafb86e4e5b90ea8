"""Which input serves which output, by the relative gain array (Bristol, 1966).

The relative gain of an element is its gain with all other loops open, over its gain with all of
them in perfect control: ``RGA = G * transpose(G^-1)``, element by element, in the steady state. A
loop whose relative gain is near 1 is little disturbed by the others; one whose relative gain is
negative changes sign when they close. The pairing is the assignment with the least sum of
``|log RGA|``.
"""

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.controllers.design.plant_properties import (
    gain_inverse,
    slow_gain,
)
from robustdesign.systems.transfer_matrix import TransferMatrix

# Pairing on a negative relative gain, or on no gain at all, is the last resort.
_NEGATIVE_COST, _ZERO_COST = 1e3, 1e6


def relative_gains(gain: RealArray) -> RealArray:
    """Return the relative gain array (Bristol, 1966)."""
    return gain * gain_inverse(gain).T


def pairing_costs(matrix: TransferMatrix) -> RealArray:
    """Rate each element as a loop: the nearer its relative gain is to 1, the lower its cost."""
    gain = slow_gain(matrix)
    relative = relative_gains(gain)
    costs = np.abs(np.log(np.maximum(np.abs(relative), 1e-12))) + _NEGATIVE_COST * (relative <= 0)
    # Of pairings that are equally good, the diagonal one wins.
    return np.where(gain == 0, _ZERO_COST, costs) - 1e-9 * np.eye(*gain.shape)


def cheapest_pairing(costs: RealArray) -> dict[int, int]:
    """Return the input of each output that makes the sum of the costs least."""
    from scipy.optimize import linear_sum_assignment

    outputs, inputs = linear_sum_assignment(costs)
    return dict(zip(outputs.tolist(), inputs.tolist(), strict=True))
