"""The conditions of the performances in plain terms, judged afresh as the RPs are."""

import math
from collections.abc import Mapping

from robustdesign.analysis import peak_figure
from robustdesign.analysis.plant_set import SetAnalysis
from robustdesign.controllers import ControllerFamily
from robustdesign.controllers.nonlinear_law import at_rest_on
from robustdesign.loop.problem import Problem
from robustdesign.loop.stability.check import check_stability
from robustdesign.loop.standard_loop import plain_terms_of
from robustdesign.study.records.designs import Condition
from robustdesign.tuning.plain.conditions import conditions_of


def judged_conditions(
    problem: Problem,
    family: ControllerFamily,
    values: Mapping[str, float],
    analysis: SetAnalysis,
    solver: str,
    jobs: int | None,
) -> dict[str, Condition]:
    """Return each condition by its path, on every plant on which the loop is stable."""
    found = {}
    for each in (problem, *problem.others.values()):
        loop = analysis.plants[each.name] if each.name else analysis
        for name in plain_terms_of(each) if loop.stable else ():
            for path, (requirement, text, part) in conditions_of(each, family, name).items():
                controller = (part or family).build(values)
                if each.name:
                    controller = at_rest_on(controller, each.design_plant)
                stable = not part or check_stability(part.plant.loop, controller).stable
                bounds = math.inf, math.inf if stable is False else 0.0, stable is False
                if stable:
                    figure = peak_figure(
                        requirement, controller, solver=solver, jobs=jobs, quick=True
                    )
                    peak = figure.overall
                    bounds = peak.upper, peak.lower, peak.certified
                found[path] = Condition(
                    performance=name,
                    text=text + f" on {each.name}" * bool(each.name),
                    upper=bounds[0],
                    lower=bounds[1],
                    # Of frequency data, an inner loop has only the model that was fitted to them.
                    certified=bounds[2] and not (part and each.plant.data is not None),
                )
    return found
