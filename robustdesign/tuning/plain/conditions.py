"""The further figures of a performance in plain terms, which depend on the controller's structure.

Its RP holds the peak of S at the controlled outputs. An engineer means the same peak wherever the
loop can be broken: at each input, at each inner measurement, and in an inner loop whose outer one
is in manual. And by a load they mean one that enters anywhere, not only at the valve.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import RealArray
from robustdesign.common.errors import InputError
from robustdesign.controllers import ControllerFamily
from robustdesign.loop.problem import ALL_FREQUENCIES, Problem, Requirement
from robustdesign.loop.standard_blocks import Performance, PlainTerms, outer_loads
from robustdesign.loop.standard_loop import StandardLoop, plain_terms_of
from robustdesign.systems.state_space import LinearSystem

# A load at the output itself is as large as a load before the process grows in eight dead times,
# which is the balance of the SIMC rule (Skogestad, 2003): this many times 1/(ultimate gain).
_OUTPUT_LOAD = 4 * math.pi


class ImpliedFigure(NamedTuple):
    """A peak over frequency that a performance implies.

    Attributes
    ----------
    text : str
        What it measures, in words.
    part : ControllerFamily or None
        The inner loop that closes `requirement`, if the whole controller does not.
    """

    requirement: Requirement
    text: str = ""
    part: ControllerFamily | None = None


def conditions_of(
    problem: Problem, family: ControllerFamily, name: str
) -> dict[str, ImpliedFigure]:
    """Return, by path, the figures that must stay below 1 beside the RP of the performance."""
    assert isinstance(problem, StandardLoop)
    terms, plant = plain_terms_of(problem)[name], problem.plant
    limit, found = LinearSystem.static([[1 / terms.peak]]), {}
    for source, output, signal, place in _breaks(family):
        aim = Performance({output: limit}, (source,), only={source: (signal,), output: (signal,)})
        found[place] = ImpliedFigure(problem.asking(name, aim).rp[name], f"the peak of S {place}")
    for place, part in family.inner_loops(plant).items():
        weight = np.eye(len(part.plant.controlled)) / terms.peak
        aim = Performance({"error": LinearSystem.static(weight)}, ("offsets",))
        found[place] = ImpliedFigure(loop_of(part, problem, aim), f"the peak of S {place}", part)
    for valve, aim in _noise_limits(terms):
        text = f"the movement of {valve} under noise"
        found[f"noise in {valve}"] = ImpliedFigure(problem.asking(name, aim).np[name], text)
    return {path_on(problem, "conditions", name, key): figure for key, figure in found.items()}


def further_loads(
    problem: Problem, family: ControllerFamily, name: str
) -> dict[str, ImpliedFigure]:
    """Return the errors after loads that no inner loop sees, on the scale of the load error."""
    assert isinstance(problem, StandardLoop)
    load, inner, stated = (
        problem.performances[name].load_error,
        _inner_outputs(family),
        problem.plant,
    )
    outer = [row for row, k in enumerate(stated.controlled) if k not in inner]
    if load is None or "inputs" not in load.inputs or not inner or not outer:
        return {}
    # An inner output may be scored by the study, and still has no set point to come back to.
    measured = dict.fromkeys([*stated.measured, *(stated.outputs[k] for k in inner)])
    problem = problem.with_plant(replace(stated, measured=tuple(measured)))
    if not outer_loads(problem.plant)[1][inner].any():
        return {}
    weight = {"error": load.outputs["error"][outer, outer].minimal()}
    sizes = load.filters.get("inputs") or LinearSystem.identity(len(stated.inputs))
    aims = {"behind the inner loop": Performance(weight, ("outer_loads",), {"outer_loads": sizes})}
    if (steps := (_output_loads(problem, inner) @ sizes.d).max(axis=1)).any():
        shaping = {"offsets": LinearSystem.static(np.diag(steps))}
        aims["at the output"] = Performance(weight, ("offsets",), shaping)
    errors = {place: problem.asking(name, aim).np[name] for place, aim in aims.items()}
    # An outer loop with no integral term leaves an offset however it is tuned, as its user chose.
    return {
        path_on(problem, "load_error", name, place): ImpliedFigure(error)
        for place, error in errors.items()
        if family.is_synthesized or levels_off(error, family, family.generic_values())
    }


def levels_off(error: Requirement, family: ControllerFamily, values: Mapping[str, float]) -> bool:
    """Whether an integrated error stays finite toward frequency 0, as under integral action."""
    if error.problem.plant.data is not None:
        error = error.on(error.problem.with_plant(replace(error.problem.plant, data=None)))
    omega = error.problem.with_band(ALL_FREQUENCIES).grid(dt=family.dt)[0] * np.array([1e-5, 1e-4])
    with np.errstate(all="ignore"), suppress(InputError, np.linalg.LinAlgError):
        closed = (
            error.generalized_plant(family.dt).on_grid(omega).matrix(family.response(values, omega))
        )
        lower, low = np.linalg.norm(closed, axis=(0, 1))
        return bool(0 < lower < 3 * low)
    return False


def loop_of(part: ControllerFamily, whole: Problem, aim: Performance) -> Requirement:
    """Return the nominal figure of a performance on an inner loop of `whole`."""
    return StandardLoop(plant=part.plant, performances={"": aim}, name=whole.name).np[""]


def path_on(problem: Problem, *keys: str) -> str:
    """Return the path of a figure, which on another plant of the set starts with its name."""
    return ".".join((*(("plants", problem.name) if problem.name else ()), *keys))


def _breaks(family: ControllerFamily) -> Iterator[tuple[str, str, str, str]]:
    """Yield the places that S at the controlled outputs does not cover, and how each is cut."""
    plant, paths = family.plant, _paths_of(family)[0]
    for j, name in enumerate(plant.inputs):
        read = paths[j].nonzero()[0]
        # A loop with one measurement and one input of its own is the same wherever it is cut.
        is_single = len(read) == 1 and paths[:, read[0]].sum() == 1 and read[0] in plant.controlled
        if len(read) and not is_single:
            yield "inputs", "applied", name, f"at {name}"
    for i, name in enumerate(plant.outputs):
        if name in plant.measured and paths[:, i].any():
            yield "noise", "measurement", name, f"at the measurement of {name}"


def _inner_outputs(family: ControllerFamily) -> list[int]:
    """Return the outputs that are fed back with no set point of their own."""
    (fed_back, set_), controlled = _paths_of(family), family.plant.controlled
    read = np.flatnonzero(fed_back.any(axis=0)).tolist()
    return [k for k in read if k not in controlled or not set_[:, k].any()]


def _paths_of(family: ControllerFamily) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each input may read each output that the inputs move, and each set point."""
    plant, omega = family.plant, np.array([0.37 / (family.dt or 1.0)])
    moved = plant.loop.response(omega)[:, :, 0].any(axis=1)
    # Where the controller cannot be probed every path counts, which costs time and misses nothing.
    on_y = on_r = np.ones((len(plant.inputs), len(plant.outputs), 1))
    if not family.is_synthesized:
        with np.errstate(all="ignore"), suppress(InputError, np.linalg.LinAlgError):
            gains = family.response(family.generic_values(), omega)
            on_y, on_r = (
                gains.feedback,
                gains.feedback if gains.setpoint is None else gains.setpoint,
            )
    return (on_y[:, :, 0] != 0) & moved, on_r[:, :, 0] != 0


def _noise_limits(terms: PlainTerms) -> Iterator[tuple[str, Performance]]:
    noise = {"noise": LinearSystem.static(np.diag(list(terms.noise.values())))}
    for valve, most in terms.movement.items():
        only = {"noise": tuple(terms.noise), "effort": (valve,)}
        yield (
            valve,
            Performance(
                {"effort": LinearSystem.static([[1 / most]])}, ("noise",), noise, only=only
            ),
        )


def _output_loads(problem: StandardLoop, inner: list[int]) -> RealArray:
    """Return the size of the step at each controlled output that stands for a load at each input.

    It is the steady effect of that load. A process with a long lag, or an integrator, never gets
    that far before the loop acts, so there the step is smaller: see `_OUTPUT_LOAD`.
    """
    plant = problem.plant
    omega = problem.with_band(ALL_FREQUENCIES).grid(per_decade=40)
    response, errors = plant.loop.response(omega), np.abs(outer_loads(plant)[1])
    steps = np.zeros((len(plant.controlled), len(plant.inputs)))
    for row, j in np.ndindex(steps.shape):
        sizes = []
        for k in (k for k in inner if errors[k, j]):
            process = errors[k, j] * response[plant.controlled[row], j] / response[k, j]
            turned = np.abs(process[1:][np.diff(np.sign(process.imag)) != 0])
            sizes.append(min(abs(process[0]), _OUTPUT_LOAD * turned[0]) if len(turned) else 0.0)
        steps[row, j] = min(sizes, default=0.0)
    return np.nan_to_num(steps, posinf=0.0)
