"""State-space models from MATLAB and NumPy files, under the names of MATLAB's ``ss`` properties.

Every variable of a file is used, refused or named as unused, so that none is dropped in silence.
"""

import re
from collections.abc import Sequence
from operator import mul
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from robustdesign.common.array_files import read_variables
from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name
from robustdesign.numerics.spectra import not_stable
from robustdesign.plants.formulas.expression import ExpressionMatrix, with_hidden_modes
from robustdesign.systems.limits import check_shape, check_states
from robustdesign.systems.matrices.sampling import shift_registers
from robustdesign.systems.operations.descriptor import solve_descriptor
from robustdesign.systems.state_space import LinearSystem, hstack
from robustdesign.systems.transfer_matrix import TransferMatrix

# Names that usually stand for a part of a model: delays, sample times, scales, more matrices.
_MODEL_NAMES = re.compile(
    r".*(delay|dead_?time|sampl|scal(e|ing)|offset).*|tau.*|theta|lag|gain|t_?[ds]|dt|fs|[el]"
    r"|[a-e]_?(\d+|[cdpuvwyz]{1,2})",
    re.IGNORECASE,
)
# Initial states, poles, Hankel singular values, Gramians or their factors, and responses.
_RESULT_NAMES = re.compile(r"x_?0|poles|hsv|[PQRS]|W[co]|w|omega|mag|scaled", re.IGNORECASE)
_MOST_LISTED = 12


class ModelFile(NamedTuple):
    """The system in a file, and what a reader of the results should know about the rest of it."""

    system: LinearSystem
    notes: tuple[str, ...]


class _Variables:
    """The variables of a file that have not been taken yet."""

    def __init__(self, path: Path) -> None:
        contents = read_variables(path)
        self.arrays, self.unreadable = dict(contents.arrays), dict(contents.unreadable)

    def take(self, *spellings: str) -> Any:
        """Remove and return the first of these that is there; an empty one counts as absent."""
        for name in spellings:
            if name in self.unreadable:
                raise InputError(f"{name} is {self.unreadable[name]}")
            if name in self.arrays:
                found = self.arrays.pop(name)
                if np.iscomplexobj(found) or found.ndim > 2:
                    raise InputError(f"{name} must be a real matrix")
                return found if found.size or name in "ABCabc" else None
        return None

    def take_delays(self, *spellings: str) -> Any:
        """Do the same for dead times, whose names match in any case and with underscores."""
        folded = {name.replace("_", "").lower(): name for name in self.names}
        found = self.take(*(folded[name.lower()] for name in spellings if name.lower() in folded))
        if found is not None and not ((found >= 0) & np.isfinite(found)).all():
            raise InputError(f"{spellings[0]} must be finite and not negative")
        return np.zeros(1) if found is None else found

    @property
    def names(self) -> list[str]:
        return [*self.arrays, *self.unreadable]


def read_model_file(path: Path, dt: float | None, ignore: Sequence[str] = ()) -> ModelFile:
    """Read a state space. `dt`, if given, replaces the file's; `ignore` names unused variables."""
    try:
        with at("file"):
            variables = _Variables(path)
        for k, typed in enumerate(ignore):
            with at("ignore", k):
                name = find_name(typed, variables.names, "variable")
            variables.arrays.pop(name, None)
            variables.unreadable.pop(name, None)
        with at("file"):
            return _read_model(variables, dt, path.name)
    except InputError as error:
        raise InputError(f"{path.name}: {error.cause}", *error.place[:1]) from None


def _read_model(variables: _Variables, dt: float | None, file: str) -> ModelFile:
    listing, is_lowercase = _listed(variables.names), "A" not in variables.arrays
    a, b, c, d = (variables.take(name, name.lower()) for name in "ABCD")
    if a is None or b is None or c is None:
        raise InputError(
            f"a plant file needs the matrices A, B, C and D, but this has {listing}. "
            "In MATLAB, save them with [A,B,C,D] = ssdata(sys); save('plant.mat','A','B','C','D')"
        )
    a, b, c = np.atleast_2d(a), b.reshape(-1, 1) if b.ndim < 2 else b, np.atleast_2d(c)
    check_states(len(a))
    if d is None or (d.size == 1 and a.size and not d.any()):
        d = np.zeros((len(c), b.shape[1]))
    elif d.ndim < 2 and d.size == len(c) * b.shape[1]:
        d = d.reshape(len(c), -1)
    stored = _sample_time(variables)
    notes = []
    if dt is not None and stored is not None and 0 <= stored != dt:
        notes.append(f"{file} has the sample time {stored:g}, but is read with dt = {dt:g}.")
    dt = (stored or 0.0) if dt is None else dt
    if not 0 <= dt < np.inf:
        raise InputError(f"its sample time is {dt:g}; give the true one as dt in the plant table")
    system = LinearSystem(a, b, c, d, dt=dt)
    check_shape(*system.shape)
    e = variables.take("E", "e") if is_lowercase else variables.take("E")
    system = system if e is None else solve_descriptor(np.atleast_2d(e), system)
    system = _delayed(system, variables)
    _refuse_model_parts(variables, len(a))
    if variables.names:
        notes.append(f"These variables of {file} are not used: {_listed(variables.names)}.")
    return ModelFile(system, tuple(notes))


def _sample_time(variables: _Variables) -> float | None:
    found = [variables.take(name) for name in ("Ts", "ts", "dt")]
    times = {float(time) for array in found if array is not None for time in array.flat}
    if len(times) > 1:
        raise InputError("Ts and dt must be one number, the sample time; keep only that")
    return times.pop() if times else None


def _delayed(system: LinearSystem, variables: _Variables) -> LinearSystem:
    """Apply MATLAB's three kinds of dead time, which count samples in a discrete model."""
    p, m = system.shape
    if variables.take_delays("InternalDelay").any():
        raise InputError(
            "it has an InternalDelay, which A, B, C and D do not say where to put; type the plant "
            "as formulas with exp(-Ls), or approximate it in MATLAB with pade(sys, n)"
        )
    before = _sized(variables.take_delays("InputDelay"), (m,), "InputDelay", "input")
    after = _sized(variables.take_delays("OutputDelay"), (p,), "OutputDelay", "output")
    each = _sized(variables.take_delays("IODelay", "IODelayMatrix"), (p, m), "IODelay", "element")
    if system.dt and any((part % 1).any() for part in (before, after, each)):
        raise InputError("the delays of a discrete model are counted in samples, and must be whole")
    # As much as possible goes to whole outputs and inputs, where it needs no copy of any state.
    by_output = each.min(axis=1)
    by_input = (each - by_output[:, None]).min(axis=0)
    rest = each - by_output[:, None] - by_input
    rest[rest <= 1e-12 * each] = 0
    if rest.any():
        system = _delayed_elements(system, rest)
    if (before + by_input).any() or (after + by_output).any():
        system = _lags(after + by_output, system.dt) @ system @ _lags(before + by_input, system.dt)
    check_states(system.n_states + len(system.delays))
    return system


def _sized(lengths: RealArray, shape: tuple[int, ...], name: str, what: str) -> RealArray:
    if lengths.size == 1:
        return np.full(shape, lengths.item())
    if lengths.squeeze().shape != np.empty(shape).squeeze().shape:
        raise InputError(
            f"{name} is {' x '.join(map(str, lengths.shape))}, but needs one number, or one for "
            f"each {what}: {' x '.join(map(str, shape))}"
        )
    return lengths.reshape(shape)


def _lags(lengths: RealArray, dt: float) -> LinearSystem:
    if not dt:
        return LinearSystem.delay(lengths)
    check_states(lengths.sum())
    taps = [(k, int(length)) for k, length in enumerate(lengths)]
    return LinearSystem(*shift_registers(taps, len(taps)), dt=dt)


def _delayed_elements(system: LinearSystem, lengths: RealArray) -> LinearSystem:
    """Give each element a dead time of its own."""
    if not not_stable(system.poles(), system.dt).any():
        check_states(system.n_states * system.n_inputs)
        return hstack([_lags(late, system.dt) @ system[:, j] for j, late in enumerate(lengths.T)])
    # A copy of an unstable mode for each input could not be stabilised, so they must be merged.
    matrix = ExpressionMatrix(system, system.dt)
    lags = [
        [TransferMatrix.of(_lags(late, system.dt))[0, 0] for late in row]
        for row in lengths[..., None]
    ]
    rows = (map(mul, *pair) for pair in zip(matrix.bind().rows, lags, strict=True))
    return with_hidden_modes(TransferMatrix(rows, system.dt).realize(), matrix.hidden)


def _refuse_model_parts(variables: _Variables, states: int) -> None:
    """Refuse what is named like a part of a model, or has a row or a column for each state."""
    parts = [
        name
        for name, array in variables.arrays.items()
        if array.any()
        and not _RESULT_NAMES.fullmatch(name)
        and (_MODEL_NAMES.fullmatch(name) or (states > 1 and states in array.shape))
    ]
    parts += [name for name in variables.unreadable if "delay" in name.lower()]
    if parts:
        quoted = ", ".join(f'"{name}"' for name in parts[:_MOST_LISTED])
        raise InputError(
            f"{_listed(parts)} may be part of the model, but would not be used. A plant file has "
            "A, B, C, D, E, Ts, InputDelay, OutputDelay and IODelay: bring the model into that "
            f"form, or if it is complete without, add ignore = [{quoted}] to the plant table"
        )


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
