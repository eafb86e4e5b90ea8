"""Tables of what each search found."""

from robustdesign.common.wording import number
from robustdesign.report.sheets.sheet import Sheet
from robustdesign.study import ControllerResult, Results


def tuning_sheet(results: Results) -> Sheet:
    """What each search aimed at, and where it ended."""
    rows = [
        [
            name,
            ", ".join(tuning.goal),
            number(tuning.start_value, 5),
            number(tuning.value, 5),
            ", ".join(
                f"{limit.quantity} {number(limit.value)} "
                f"({limit.kind} {number(limit.limit)}{'' if limit.met else ', MISSED'})"
                for limit in tuning.limits
            ),
            str(tuning.trials),
        ]
        for name, result in results.controllers.items()
        if (tuning := result.tuning)
    ]
    header = ["controller", "goal", "before", "after", "limits", "trials"]
    return Sheet("Tuning", header, rows, words=(0, 1, 4))


def pareto_sheet(name: str, result: ControllerResult) -> Sheet:
    """Each point of a controller's Pareto front, with its parameters."""
    front = result.tuning.pareto if result.tuning else None
    if front is None:
        return Sheet("", [], [])
    rows = [
        [
            number(value, 5)
            for value in (*point.values, *map(point.parameters.get, result.parameters))
        ]
        for point in front.points
    ]
    return Sheet(f"Pareto front of {name}", [*front.quantities, *result.parameters], rows, words=())
