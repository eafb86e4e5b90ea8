"""Frequency weights on a group of signals."""

from typing import Any

import numpy as np

from robustdesign.common.errors import InputError, at
from robustdesign.plants.formulas.expression import read_expression, read_matrix
from robustdesign.systems.realization.layouts import check_realizable
from robustdesign.systems.state_space import LinearSystem
from robustdesign.systems.transfer import Transfer
from robustdesign.systems.transfer_matrix import TransferMatrix


def read_weight(value: Any, channels: int) -> LinearSystem:
    """Read one weight for all `channels`, a list with one for each, or a square matrix."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple) and not any(isinstance(v, list | tuple) for v in value):
        if len(value) not in (1, channels):
            raise InputError(
                f"the list has {len(value)} weights for {channels} channels; "
                "give one for each, or one for all"
            )
        diagonal = []
        for k, entry in enumerate(value):
            with at(k):
                diagonal.append(_checked(read_expression(entry).bind()))
        return TransferMatrix.diagonal(diagonal * (channels // len(value))).realize()
    matrix = read_matrix(value, dt=None)
    if matrix.shape == (1, 1):
        element = _checked(matrix[0, 0].bind())
        return TransferMatrix.diagonal([element] * channels, matrix.dt).realize()
    if matrix.shape != (channels, channels):
        rows, cols = matrix.shape
        raise InputError(f"the weight is {rows} x {cols}, but must be {channels} x {channels}")
    return matrix.realize()


def weight_notes(value: Any, name: str) -> tuple[str, ...]:
    """Return the notes on the coefficients of a weight that has been read, or of None."""
    return () if value is None else read_matrix(value, dt=None).notes(name)


def _checked(element: Transfer) -> Transfer:
    check_realizable(element)
    return element
