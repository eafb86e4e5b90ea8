"""The check that a model exists throughout the ranges of its parameters."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.plants.uncertain_parameters import UncertainParameter

# Effort only: a divisor that these points miss leaves mu with no bound below 1.
_MOST_CORNER_PARAMETERS = 12


def check_keeps_sign(
    function: Callable[[dict[str, RealArray]], Any],
    names: Sequence[str],
    parameters: Mapping[str, UncertainParameter],
    trouble: str,
    samples: int = 2000,
) -> None:
    """Refuse a divisor that changes sign between the corners and `samples` points of the box.

    A zero that this misses is a singular point of the LFT, so it cannot give a false verdict.
    """
    low, high = np.array([parameters[name].bounds for name in names]).reshape(-1, 2).T
    shares = np.random.default_rng(0).random((samples, len(names)))
    corners = shares.round()
    if len(names) <= _MOST_CORNER_PARAMETERS and 2 ** len(names) <= 4 * samples:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=len(names))))
    shares = np.vstack([shares, corners])
    points = np.vstack([low * (1 - shares) + high * shares, [parameters[n].nominal for n in names]])
    with np.errstate(all="ignore"):
        values = np.atleast_1d(function(dict(zip(names, points.T, strict=True))))
    if not ((values > 0).all() or (values < 0).all()):
        raise InputError(
            f"{trouble} within the range of {' and '.join(names) or 'the parameters'}, "
            "where the model is singular; narrow the range"
        )
