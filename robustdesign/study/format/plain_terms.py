"""A performance in plain terms: a peak of sensitivity, and a speed.

``peak = M`` asks that ``|S| < M`` at all frequencies on every plant of the set: a performance whose
weight is 1/M. Within that, "fastest" asks for the least load error, the peak of ``|S G/s|``. For a
well damped loop that is one over the integral gain, the classical measure (Åström, Panagopoulos and
Hägglund, 1998); unlike the integral gain, it also grows when a loop rings (Kristiansson and
Lennartson, 2006). `tuning.plain` adds what depends on the controller's structure.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name, match_name
from robustdesign.common.tables import Number, to_number
from robustdesign.loop.standard_blocks import Performance, PlainTerms, signal_names
from robustdesign.plants.plant import Plant
from robustdesign.systems.state_space import LinearSystem

FASTEST = "fastest"


def _above_one(peak: float) -> float:
    if peak <= 1:
        raise InputError(
            f"must be greater than 1, which S is at high frequency; got {peak:g}. "
            "Usual values are 1.4 to 2"
        )
    return peak


def _to_speed(value: Any) -> Any:
    if isinstance(value, str) and match_name(value, [FASTEST]):
        return FASTEST
    try:
        speed = to_number(value)
    except InputError:
        speed = 0.0
    if speed <= 0:
        raise InputError(f'expected "{FASTEST}", or a frequency greater than 0; got {value!r:.60}')
    return speed


Peak = Annotated[Number, AfterValidator(_above_one)]
Speed = Annotated[Any, BeforeValidator(_to_speed)]


def check_plain_keys(given: Collection[str], speed: float | str) -> None:
    """Refuse a key of a performance that would not be used beside the others."""
    if "peak" not in given:
        for key in sorted({"speed", "scales", "noise", "movement", "overshoot"} & set(given)):
            raise InputError("goes with a peak of sensitivity; add peak = 2, with no weight", key)
        return
    for key in sorted({"weight", "effort", "output", "filters"} & set(given)):
        raise InputError("cannot stand beside peak; put it in a performance of its own", key)
    if "inputs" in given and speed != FASTEST:
        raise InputError(
            f'names the loads for speed = "{FASTEST}", so it would not be used', "inputs"
        )


def plain_terms(
    plant: Plant,
    peak: float,
    noise: Mapping[str, float],
    movement: Mapping[str, float],
    overshoot: float | None,
) -> PlainTerms:
    """Return the limits with the plant's own names of the signals."""
    if movement and not noise:
        example = f"noise = {{ {plant.outputs[0]} = 0.1 }}"
        raise InputError(f"limits what noise causes, so state that too: {example}", "movement")
    with at("noise"):
        noise = by_known_name(noise, plant.outputs, "output")
    with at("movement"):
        movement = by_known_name(movement, plant.inputs, "input")
    return PlainTerms(peak, noise, movement, overshoot)


def plain_performance(
    plant: Plant,
    terms: PlainTerms,
    speed: float | str,
    scales: Mapping[str, float],
    loads: Sequence[str],
    read_weight: Callable[[list[str], Sequence[str]], LinearSystem],
) -> Performance:
    """Return the limit on S and, for the fastest loop, the load error that goes with it.

    `scales` holds the size of each signal that counts as 1, and `loads` the kinds of input to be
    rejected. `read_weight` turns an expression for each channel into a weight.
    """
    outputs, peak = signal_names(plant, "error"), terms.peak
    weighed = [name for kind in loads for name in signal_names(plant, kind)] * (speed == FASTEST)
    with at("scales"):
        sizes = by_known_name(scales, list(dict.fromkeys([*outputs, *weighed])), "signal")

    def sized(kind: str) -> LinearSystem:
        return LinearSystem.static(np.diag([sizes.get(n, 1.0) for n in signal_names(plant, kind)]))

    def on_error(weight: str) -> dict[str, LinearSystem]:
        return {
            "error": read_weight([f"({weight})/{sizes.get(n, 1.0)!r}" for n in outputs], outputs)
        }

    # An offset of the measurement meets S itself, whatever a controller does with its set points.
    shaping = {"offsets": sized("offsets")} if sizes else {}
    if speed != FASTEST:
        weight = on_error(f"(s/{peak!r} + {speed!r})/s")
        return Performance(weight, ("offsets",), shaping, plain=terms)
    filters = {kind: sized(kind) for kind in loads} if sizes else {}
    load_error = Performance(on_error("1/s"), tuple(loads), filters)
    return Performance(on_error(f"1/{peak!r}"), ("offsets",), shaping, load_error, terms)
