"""What a reader should know about a synthesised controller, or about why there is none."""

from __future__ import annotations

import numpy as np

from robustdesign.tuning.free_form.design import POLE_RANGE, design_of, modal_form
from robustdesign.tuning.free_form.search import GOOD_ENOUGH, OrderSearch
from robustdesign.tuning.goal import Trial


def notes_on_synthesis(search: OrderSearch, best: Trial | None) -> list[str]:
    """Return the notes on the result `best` of a search that has ended."""
    design = design_of(search.evaluator, search.evaluator.task.goal)
    family, radius = design.family, design.problem.region.radius
    if best is None:
        remedies = ["a higher order"] * (family.order is not None)
        remedies += ["a higher max_pole"] * bool(family.max_pole)
        remedies += ["stable = false: some plants need an unstable controller"] * family.stable
        remedies += ["no integral action, which a plant with a zero at 0 cannot take"] * any(
            design.integrators
        )
        remedies += ["fewer plants"] * (len(search.evaluator.task.problems) > 1)
        advice = f" Try {', or '.join(remedies)}." if remedies else ""
        return search.obstacles() or [search.why_unstable() + advice]

    notes = []
    if family.order is None and not search.timed_out:
        notes.append(
            f"Order {search.order} is the lowest within {GOOD_ENOUGH:.0%} of the best found."
        )
    if best.unbounded and (needed := sum(design.integrators)) > (search.order or 0):
        notes.append(
            f"The weights ask for {needed} integrator{'s' * (needed > 1)}: "
            f"raise order to {needed} or more."
        )
    if best.origin == "start":
        return [*notes, "Nothing better than the stated values was found."]
    controller = modal_form(design, best)
    a, _, c, _ = controller.parts
    if idle := sum(not c[:, states].any() for states in controller.blocks()):
        notes.append(
            f"A lower order did as well, so {idle} state{'s are' if idle > 1 else ' is'} idle."
        )
    if np.abs(np.linalg.eigvals(a)).max(initial=0) > 0.9 * radius:
        source = f"by default {POLE_RANGE:g} times the loop's fastest dynamics"
        if family.max_pole or family.dt:
            source = "max_pole" if family.max_pole else f"{source}, or z = -0.9"
        notes.append(
            f"A pole of the controller is at its bound, {radius:.4g} ({source}). "
            "Set max_pole to what the hardware can follow."
        )
    if np.abs(design.problem.poles(controller)).max(initial=0) > design.problem.fastest_loop / 2:
        notes.append(
            "The problem is singular: nothing in it keeps the gain from rising, so the search "
            "stopped at a very fast loop. Add a weight on the effort, "
            "measurement noise, or an uncertainty that grows with frequency."
        )
    return notes
