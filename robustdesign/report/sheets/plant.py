"""Tables that describe the plant."""

from robustdesign.common.wording import number
from robustdesign.report.sheets.sheet import Sheet, without_repeats
from robustdesign.study import Results


def cover_sheet(results: Results) -> Sheet:
    """Each weight that was fitted over a set of plants, as a study file would state it."""
    rows = [
        [name, cover.structure, ", ".join(cover.errors), formula]
        for name, cover in results.covers.items()
        for formula in cover.formulas
    ]
    header = ["uncertainty", "structure", "covers", "weight"]
    return Sheet("Fitted weights", header, without_repeats(rows), words=(0, 1, 2, 3))


def linearization_sheets(results: Results) -> list[Sheet]:
    """The operating point of a nonlinear plant, and its transfer functions there."""
    found = results.linearization
    if found is None:
        return []
    point = [[name, number(value, 6)] for name, value in found.operating_point.items()]
    elements = [[y, u, text] for y, row in found.formulas.items() for u, text in row.items()]
    header = ["output", "from", "transfer function"]
    return [
        Sheet(f"Operating point of {found.model}", ["signal", "value"], point),
        Sheet("Linear model", header, without_repeats(elements), words=(0, 1, 2)),
    ]
