"""State-space models from MATLAB and NumPy files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from robustdesign.common.array_files import read_arrays
from robustdesign.common.errors import InputError
from robustdesign.systems.limits import check_shape, check_states
from robustdesign.systems.state_space import LinearSystem


def read_model_file(path: Path, dt: float | None) -> LinearSystem:
    """Read a state space; `dt`, if given, replaces the file's sample time."""
    try:
        arrays = read_arrays(path)
        return _state_space(arrays, dt)
    except InputError as error:
        raise InputError(f"{path.name}: {error.cause}") from None


def _state_space(arrays: Mapping[str, Any], dt: float | None) -> LinearSystem:
    def variable(name: str) -> Any:
        found = arrays.get(name, arrays.get(name.lower()))
        if found is not None and (np.iscomplexobj(found) or found.ndim > 2):
            raise InputError(f"{name} must be a real matrix")
        return found

    a, b, c, d = map(variable, "ABCD")
    if a is None or b is None or c is None:
        raise InputError(
            f"a plant file needs the matrices A, B, C and D, but this has {', '.join(arrays)}. "
            "In MATLAB, save them with [A,B,C,D] = ssdata(sys); "
            "save('plant.mat','A','B','C','D','-v7')"
        )
    a, b, c = np.atleast_2d(a), b.reshape(-1, 1) if b.ndim < 2 else b, np.atleast_2d(c)
    check_states(len(a))
    if d is None or (d.size == 1 and a.size and not d.any()):
        d = np.zeros((len(c), b.shape[1]))
    elif d.ndim < 2 and d.size == len(c) * b.shape[1]:
        d = d.reshape(len(c), -1)
    stored = next((t for t in map(variable, ("Ts", "dt")) if t is not None and t.size == 1), None)
    if dt is None:
        dt = 0.0 if stored is None else float(stored.item())
    if not 0 <= dt < np.inf:
        raise InputError(f"its sample time is {dt:g}; give the true one as dt in the plant table")
    system = LinearSystem(a, b, c, d, dt=dt)
    check_shape(*system.shape)
    return system
