"""Tables of a controller's parameters and settings."""

from robustdesign.common.wording import number
from robustdesign.report.sheets.sheet import Sheet, by_controller
from robustdesign.study import ControllerResult
from robustdesign.study.records.designs import RoundedSettings

MOST_LEADING = 12
_MOST_COLUMNS = 2


def parameter_sheet(result: ControllerResult) -> Sheet:
    """The parameters of one controller, with their units."""
    on_bound = result.tuning.on_bound if result.tuning else {}
    rows = [
        [
            key,
            number(value, 6),
            result.units[key],
            f"at its {on_bound[key]}" if key in on_bound else "",
        ]
        for key, value in result.parameters.items()
    ]
    return Sheet(
        "", ["parameter", "value", "unit" * any(result.units.values()), ""], rows, words=(0, 2, 3)
    )


def settings_sheet(result: ControllerResult) -> Sheet:
    """What follows from the parameters of one controller."""
    rows = [
        [key, ", ".join(number(v, 6) for v in (value if isinstance(value, list) else [value]))]
        for key, value in result.settings.items()
        if key not in result.parameters
    ]
    return Sheet("", ["derived setting", "value"], rows)


def leading_sheet(result: ControllerResult, parameters: dict[str, float] | None = None) -> Sheet:
    """The parameters of one controller, or these instead, short enough for a first screen."""
    values = parameters or result.parameters
    if len(values) > MOST_LEADING:
        rows = [[key.replace("_", " "), number(v)] for key, v in _scalars(result)[:MOST_LEADING]]
        note = f"Its {len(values)} parameters are under Settings; export writes its matrices."
        return Sheet("", ["setting", "value"], rows or [["parameters", str(len(values))]], [note])
    rows = [[key, number(value, 5), result.units.get(key, "")] for key, value in values.items()]
    return Sheet(
        "", ["parameter", "value", "unit" * any(result.units.values())], rows, words=(0, 2)
    )


def _scalars(result: ControllerResult) -> list[tuple[str, float]]:
    derived = {k: v for k, v in result.settings.items() if k not in result.parameters}
    return [(key, value) for key, value in derived.items() if not isinstance(value, list)]


def control_system_sheet(settings: RoundedSettings, time_unit: str) -> Sheet:
    """The settings to type into the control system, with a column for each PID block."""
    sheet = by_controller("", _blocks(settings), [])
    header, rows = [f"{settings.form} form", *sheet.header[1:]], sheet.rows
    if len(settings.blocks) > _MOST_COLUMNS:
        header, *rows = (list(line) for line in zip(header, *rows, strict=True))
    return Sheet("", header, rows, _others(settings, time_unit), tuple(range(len(header))))


def control_system_lines(settings: RoundedSettings, time_unit: str) -> list[str]:
    """The same settings, in a line for each block."""
    lines = [
        f"{loop}, {settings.form} form: " + ", ".join(f"{k} {v}" for k, v in cells.items())
        for loop, cells in _blocks(settings).items()
    ]
    return lines + _others(settings, time_unit)


def _blocks(settings: RoundedSettings) -> dict[str, dict[str, str]]:
    return {
        f"{block.measurement} by {block.drives}": {
            **{
                name.replace("_", " "): f"{number(value, 3)} {block.units[name]}".strip()
                for name, value in block.values.items()
            },
            "action": block.action,
        }
        for block in settings.blocks
    }


def _others(settings: RoundedSettings, time_unit: str) -> list[str]:
    listed = ", ".join(
        f"{settings.meanings.get(name, '')} {name} = {number(value, 3)} "
        f"{settings.units.get(name, '')}".strip()
        for name, value in settings.others.items()
    )
    if not settings.predictor_delays:
        return [f"With {listed}."] * bool(listed)
    time = time_unit or "time unit"
    delays = (f"{k} = {number(v)} {time}".strip() for k, v in settings.predictor_delays.items())
    return [
        f"Only behind its Smith predictor, never as a plain PID: {', '.join(delays)}, {listed}."
    ]
