"""Finding where mu grows without limit, and saying why.

In a stable loop that can happen only at a pole which feedback does not move: one of a weight or
of Gd on the imaginary axis, or the pole at infinity of an improper controller. M may have such a
pole while mu stays finite, if scaling the blocks against each other removes it. Otherwise mu is
compared at two distances from the pole, which gives the power at which it grows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.loop.axis_poles import Expansion
from robustdesign.loop.closed_loop import Interconnection, MeasuredLoop
from robustdesign.loop.closed_state_space import NoProof, interconnect
from robustdesign.loop.generalized_plant import GeneralizedPlant
from robustdesign.ssv import mu

_DECADES = 4
_SOURCES = {
    "setpoints": "set point",
    "disturbances": "disturbance",
    "inputs": "load at the input",
    "noise": "noise on",
    "offsets": "step in",
    "w": "input",
}


class Growth(NamedTuple):
    """A frequency toward which mu is unbounded, or None for all of them, and the cause."""

    omega: float | None
    note: str


def find_growth(closed: Interconnection) -> list[Growth]:
    """Return each place where mu is unbounded, whatever the band."""
    generalized, found = closed.generalized_plant, []
    if isinstance(closed.loop, MeasuredLoop):
        return []
    if _has_runaway_disturbance(generalized):
        note = (
            "The figure is infinite: Gd has an unstable pole that G does not share, so the "
            "disturbance grows faster than any feedback can follow."
        )
        found.append(Growth(None, note))
    for expansion in closed.expansions:
        if expansion.scaling_powers() is not None:
            continue
        rate = _rate(closed, expansion.near(1e-10 / np.array([1, 10**_DECADES])))
        if rate:
            omega = expansion.point.imag
            base = f"|omega - {omega:.4g}|" if omega else "omega"
            how = f"mu grows without limit toward frequency {omega:.4g}, as 1/{base}{_power(rate)}"
            found.append(Growth(omega, f"{how}: {_cause(generalized, expansion)}."))
    if closed.loop.controller.lead and not _is_proper(closed):
        far = 1e3 * np.abs(closed.loop.features).max() * np.array([1, 10**_DECADES])
        rate = _rate(closed, closed.response(np.outer(far, np.geomspace(1, 1.1, 50)).ravel()))
        if rate:
            # The ripple of a delay blurs the measured power.
            power = "" if closed.loop.delay else f", as omega{_power(rate)}"
            note = (
                f"mu grows without limit toward infinite frequency{power}: the "
                "controller is improper, so its output grows with frequency, and no weight rolls "
                "that off; add a derivative filter."
            )
            found.append(Growth(math.inf, note))
    return found


def _is_proper(closed: Interconnection) -> bool:
    """Whether M, with its blocks scaled, stays bounded under an improper controller."""
    try:
        interconnect(closed.generalized_plant, closed.loop.controller)
    except NoProof:
        return False
    return True


def _rate(closed: Interconnection, matrices: ComplexArray) -> float:
    """Return the power at which mu grows between the halves of `matrices`, `_DECADES` apart."""
    upper = mu(
        matrices, closed.generalized_plant.blocks, closed.loop.solver, lower=False, jobs=1
    ).upper
    before, after = upper.reshape(2, -1).max(axis=1)
    return math.log10(after / before) / _DECADES if after > 2 * before > 0 else 0.0


def _power(rate: float) -> str:
    return "" if f"{rate:.2g}" == "1" else f"^{rate:.2g}"


def _has_runaway_disturbance(generalized: GeneralizedPlant) -> bool:
    return bool(
        generalized.wiring.disturbances.any()
        and generalized.nominal.unstable_poles > generalized.open_loop.unstable_poles
    )


def _cause(generalized: GeneralizedPlant, expansion: Expansion) -> str:
    rows, columns = generalized.signals
    orders = expansion.orders
    own = orders[len(orders) - len(rows) :, orders.shape[1] - len(columns) :]
    if own.size and own.min() < 0:
        # Of the deepest poles, the first is a set point's if it has one: the plainer cause.
        kinds = np.array([kind != "setpoints" for kind, _ in columns])
        ranks = np.where(own < 0, own + 100 * kinds, 1000)
        row, column = np.unravel_index(ranks.argmin(), own.shape)
        return _nominal_cause(generalized, expansion, rows[row], columns[column], -own[row, column])
    involved = {*generalized.row_blocks[(orders < 0).any(axis=1)]}
    involved |= {*generalized.column_blocks[(orders < 0).any(axis=0)]}
    groups = [generalized.parts[block].group for block in sorted(involved)]
    names = ", ".join(dict.fromkeys(repr(group) for group in groups if group != "performance"))
    if "performance" in groups:
        return (
            f"the nominal loop cancels the pole that the weight or the disturbance has there, but "
            f"under the uncertainty {names} it no longer does; leave that to feedback rather than "
            "to feedforward, or add integral action"
        )
    return (
        f"the uncertainty {names} is infinite there, and the loop does not cancel its pole; "
        "give its weight a finite gain"
    )


def _nominal_cause(
    generalized: GeneralizedPlant,
    expansion: Expansion,
    output: tuple[str, str],
    source: tuple[str, str],
    missing: int,
) -> str:
    omega = expansion.point.imag
    signal = f"the {_SOURCES[source[0]]} {source[1]!r}"
    if source[0] == "w":
        remedy = "give the controller that pole too" if omega else "add integral action"
        return (
            f"the path from {signal} to the output {output[1]!r} has a pole there, which the loop "
            f"does not cancel; {remedy}, or give the weight a finite gain"
        )
    if output[0] == "output" or (source[0] == "noise" and output[0] == "error"):
        return (
            f"the weighted response of {output[1]!r} to {signal} is infinite there; give the "
            "weight and the filter a finite gain at that frequency, or one of them a zero"
        )
    if output[0] == "effort":
        return (
            f"the weighted effort of {output[1]!r} that answers {signal} is infinite there; "
            "give the effort weight a finite gain at that frequency, or a zero"
        )
    if omega:
        return (
            f"the weight or the disturbance has an undamped pole there, and the loop does not "
            f"remove the error of {output[1]!r} from {signal}; the controller needs that pole too"
        )
    weight_integrates = bool((generalized.weight_poles == 0).any())
    drifts = source[0] == "disturbances" and _integrates(generalized, source[1])
    if drifts and weight_integrates:
        return (
            f"{signal} integrates, so a step in it leaves an offset in {output[1]!r}, whose weight "
            f"integrates too. The loop must be of type 2: for IMC a type-2 filter, "
            f"otherwise {'one more integrator' if missing == 1 else 'more integrators'}"
        )
    if drifts:
        return (
            f"{signal} integrates, and the loop does not stop the drift of {output[1]!r}; "
            "add integral action"
        )
    return (
        f"the weight integrates, but the loop leaves an offset in {output[1]!r} from {signal}; "
        "add integral action, or give the weight a finite gain at frequency 0"
    )


def _integrates(generalized: GeneralizedPlant, disturbance: str) -> bool:
    names = [name for kind, name in generalized.signals[1] if kind == "disturbances"]
    column = generalized.open_loop.n_inputs + names.index(disturbance)
    return not np.isfinite(generalized.nominal.response([0.0])[:, column]).all()
