"""The tables of a report as plain text cells, for the terminal and the page alike.

Start at `summary`, the table that leads both.
"""

from robustdesign.report.sheets.plant import cover_sheet, linearization_sheets
from robustdesign.report.sheets.published import published_grid, published_sheet, published_tally
from robustdesign.report.sheets.robustness import bounds_sheet, margin_sheet, remarks
from robustdesign.report.sheets.scenarios import commissioning_sheet, iae_sheet, scenario_sheet
from robustdesign.report.sheets.settings import (
    MOST_LEADING,
    control_system_lines,
    control_system_sheet,
    leading_sheet,
    parameter_sheet,
    settings_sheet,
)
from robustdesign.report.sheets.sheet import Sheet
from robustdesign.report.sheets.summary import plants_sheet, summary_sheet
from robustdesign.report.sheets.tuning import pareto_sheet, tuning_sheet

__all__ = [
    "MOST_LEADING",
    "Sheet",
    "bounds_sheet",
    "commissioning_sheet",
    "control_system_lines",
    "control_system_sheet",
    "cover_sheet",
    "iae_sheet",
    "leading_sheet",
    "linearization_sheets",
    "margin_sheet",
    "parameter_sheet",
    "pareto_sheet",
    "plants_sheet",
    "published_grid",
    "published_sheet",
    "published_tally",
    "remarks",
    "scenario_sheet",
    "settings_sheet",
    "summary_sheet",
    "tuning_sheet",
]
