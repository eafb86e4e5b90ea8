"""Each flaw of a valve in a technician's words, and as a study states it."""

from __future__ import annotations

from robustdesign.fitting.results import Diagnosis
from robustdesign.fitting.valves.flaws import (
    Backlash,
    CurvedGain,
    DrawnRamps,
    Flaw,
    RateLimit,
    Stiction,
    Stops,
)
from robustdesign.fitting.valves.search import ValveFit
from robustdesign.fitting.valves.valve import Valve

_HINTS = {
    "backlash": "play in the valve",
    "stiction": "a sticking valve",
    "rate_limit": "a slow actuator",
    "saturation": "a stop",
}


def diagnoses(fit: ValveFit, name: str, unit: str) -> list[Diagnosis]:
    """Size each flaw of the input `name`, and say what to do. `unit` is that of time."""
    found = ((flaw.kind, *_describe(flaw, fit, name, unit)) for flaw in fit.valve.flaws)
    return [Diagnosis(kind=kind, signal=name, size=size, text=text) for kind, size, text in found]


def _describe(flaw: Flaw, fit: ValveFit, name: str, unit: str) -> tuple[float, str]:
    valve = fit.valve
    if isinstance(flaw, Stiction):
        band, short = flaw.band * valve.reach, flaw.short * valve.reach
        ends = f"stops {short:.2g} short" if short > band / 10 else "catches up"
        return band, (
            f"The valve behind {name} sticks: it stays until the demand is about {band:.2g} away, "
            f"then jumps and {ends}. A loop with integral action will cycle, however it is tuned. "
            "Have the packing, the stem and the positioner checked."
        )
    if isinstance(flaw, Backlash):
        play = 2 * flaw.band * valve.reach
        return play, (
            f"The valve behind {name} has play of {play:.2g}: after each reversal, so much of the "
            "move is lost. Small errors will be corrected late. Have the linkage, the positioner "
            "and the packing checked."
        )
    if isinstance(flaw, RateLimit):
        up, down = (rate * valve.reach for rate in flaw.rates)
        ways = {"upwards": up, "downwards": down}
        both = " and ".join(f"{v:.3g} {way}" for way, v in ways.items() if v < 8 * min(up, down))
        speed = f"{up:.3g}" if up == down else both
        return min(up, down), (
            f"The actuator behind {name} moves by at most {speed} per {unit or 'unit of time'}. "
            "The model is that of small moves; large ones lag, and can make a loop swing. If it "
            "should be faster, check its air supply or drive, and any ramp in the control system."
        )
    if isinstance(flaw, Stops):
        limits = _limits(flaw, valve)
        beyond = " or ".join(f"{'above' if s > 0 else 'below'} {v:.3g}" for s, v in limits.items())
        return limits[flaw.sides[-1]], (
            f"Moving {name} {beyond} has no further effect: the valve is at a stop, or the process "
            "at a limit. Check the stops and the calibration, and limit the controller's output "
            "there, so that it does not wind up."
        )
    if isinstance(flaw, CurvedGain):
        slopes = flaw.slopes()
        ratio = float(slopes.max() / slopes.min())
        steepest, flattest = (
            valve.middle
            + valve.reach * (2 * (slopes == end).nonzero()[0].mean() / (len(slopes) - 1) - 1)
            for end in (slopes.max(), slopes.min())
        )
        return ratio, (
            f"The gain from {name} changes over the range: at {steepest:.3g} it is about "
            f"{ratio:.2g} times that at {flattest:.3g}. The study holds every slope, so the loop "
            "will be slow where the gain is low. For more speed, straighten the valve's "
            "characteristic, or fit only the range in which the loop works."
        ) + (fit.levels < 4) * (
            " With only three levels the figure is rough, and the cause may be a stop: smaller "
            "steps over the same range would tell."
        )
    assert isinstance(flaw, DrawnRamps)
    where = "end" if flaw.values[0] == 1 else "middle"
    return flaw.longest, (
        f"{name} has straight ramps, up to {_longest(flaw, unit)} long, where the "
        "process answers as to steps: a historian has drawn lines between the values that it "
        f"stored. Each was taken for a step at its {where}. To be sure of the dead time, export "
        "the stored values, or stepped ones."
    )


def _limits(flaw: Stops, valve: Valve) -> dict[int, float]:
    return {s: valve.middle + valve.reach * v for s, v in zip(flaw.sides, flaw.values, strict=True)}


def suspicions(found: ValveFit, name: str, unit: str) -> list[str]:
    """Name the flaws that the record neither shows nor rules out."""
    texts = {}
    for flaw in (flaw for suspect in found.suspects for flaw in suspect.valve.flaws):
        if isinstance(flaw, DrawnRamps):
            texts[flaw.kind] = (
                f"{name} has straight ramps, up to {_longest(flaw, unit)} long. If it was stepped, "
                "they are a historian's lines, and the dead time is shorter than it seems. The "
                "uncertainty holds that; export the stored values to settle it."
            )
        else:
            texts[flaw.kind] = (
                f"The record hints at {_HINTS[flaw.kind]} behind {name}, but noise or an upset "
                "could do the same. The uncertainty holds both; more steps of several sizes, at a "
                "quiet time, would settle it."
            )
    return list(texts.values())


def _longest(flaw: DrawnRamps, unit: str) -> str:
    return f"{flaw.longest:.3g} {unit or 'units of time'}"


def soundness(found: ValveFit, name: str) -> str:
    """Say of a valve with no flaw how much that means."""
    if found.most_play is not None:
        return (
            f"The valve or actuator behind {name} is sound, as far as this test shows: any play is "
            f"below {found.most_play:.2g}, and it does not stick, lag or meet a limit."
        )
    return (
        f"No flaw shows in the valve or actuator behind {name}, but this test could miss play. "
        + ("Larger steps" if found.probed else "Two steps one way and then one back")
        + " would show it."
    )


def actuator(valve: Valve, working_point: float) -> dict[str, float]:
    """Return the keys of its table in a study, whose signals are 0 at the `working_point`."""
    keys = {}
    for flaw in valve.flaws:
        if isinstance(flaw, Backlash):
            keys["backlash"] = 2 * flaw.short * valve.reach
            keys["stiction"] = (flaw.band - flaw.short) * valve.reach
        elif isinstance(flaw, RateLimit):
            keys["rate"] = min(flaw.rates) * valve.reach
        elif isinstance(flaw, Stops):
            limits = _limits(flaw, valve)
            low, high = (limits.get(side, valve.middle + side * valve.reach) for side in (-1, 1))
            if not low + (high - low) / 4 < working_point < high - (high - low) / 4:
                working_point = (low + high) / 2  # No loop can work at a stop.
            keys |= {"max" if s > 0 else "min": v - working_point for s, v in limits.items()}
    return {
        key: value
        for key, value in keys.items()
        if abs(value) > 1e-3 * valve.reach or key == "rate"
    }
