"""``[control_system]``, and the `settings` of a controller that are stated in its terms."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self, cast

from pydantic import BeforeValidator, model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import by_known_name
from robustdesign.common.tables import Named, NotNegative, Positive, Table, to_number
from robustdesign.controllers.family import ControllerFamily, ControllerTable, PidLoop
from robustdesign.controllers.pid.control_system import ControlSystem, Form, PidBlock
from robustdesign.plants.plant import Plant

_SECONDS = {
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
}
_BLOCK_STEMS = ("kp", "ki", "kd", "ti", "td", "tf", "n")
_ALTERNATIVES = (
    ("gain", "band"),
    ("integral_time", "repeats", "integral_gain"),
    ("derivative_time", "derivative_gain"),
)


def _width(span: Any) -> Any:
    if not isinstance(span, list | tuple):
        return span
    if len(span) != 2 or to_number(span[0]) >= to_number(span[1]):
        raise InputError("expected a rising range such as [0, 200], or its width")
    return to_number(span[1]) - to_number(span[0])


# From the heaviest filter that leaves a derivative, to the usual one.
_TUNED_FILTER = {"min": 2, "max": 10}


class ControlSystemTable(Table):
    """``[control_system]``: the form and the units in which PID settings are given and read."""

    form: Literal["ideal", "series", "parallel"] | None = None
    proportional: Literal["gain", "band"] = "gain"
    integral: Literal["time", "repeats"] | None = None
    time_unit: str = ""
    spans: Named[Annotated[Positive, BeforeValidator(_width)]] = {}
    filter_ratio: Positive | None = None

    def build(self, time_unit: str, signals: Sequence[str]) -> ControlSystem:
        """Return the control system of a plant with this unit of time and these signals."""
        scale = 1.0
        if self.time_unit and self.time_unit != time_unit:
            with at("time_unit"):
                scale = _seconds(self.time_unit, "it") / _seconds(
                    time_unit, "the study's time_unit"
                )
        with at("spans"):
            spans = by_known_name(self.spans, signals, "signal")
            if self.proportional == "band" and not spans:
                raise InputError(_NEEDS_SPANS)
        return ControlSystem(
            self.form,
            self.proportional,
            self.integral,
            self.time_unit or time_unit,
            scale,
            spans,
            self.filter_ratio,
        )


_NEEDS_SPANS = (
    "a proportional band needs the spans of the measurement and of the output, as in "
    "spans = { level = [0, 200], valve = [0, 100] } under [control_system]"
)


def _seconds(unit: str, what: str) -> float:
    spelled = unit.strip().casefold()
    if found := _SECONDS.get(spelled) or _SECONDS.get(spelled.removesuffix("s")):
        return found
    raise InputError(f'to convert times, {what} must be "ms", "s", "min" or "h", not {unit!r}')


class SettingsTable(Table):
    """One PID block, as its faceplate shows it."""

    action: Literal["reverse", "direct"]
    gain: NotNegative | None = None
    band: Positive | None = None
    integral_time: Positive | None = None
    repeats: NotNegative | None = None
    integral_gain: NotNegative | None = None
    derivative_time: NotNegative | None = None
    derivative_gain: NotNegative | None = None
    filter_time: Positive | None = None

    @model_validator(mode="after")
    def _states_each_term_once(self) -> Self:
        for names in _ALTERNATIVES:
            given = [name for name in names if getattr(self, name) is not None]
            if len(given) > 1:
                raise InputError(f"give only one of {' and '.join(given)}", given[1])
        if self.gain is None and self.band is None:
            raise InputError("give gain or band")
        if self.filter_time and not (self.derivative_time or self.derivative_gain):
            raise InputError("filters the derivative, and there is none; remove it", "filter_time")
        return self

    def block(self, system: ControlSystem, form: Form) -> PidBlock:
        """Return the block, having checked that its keys belong to this form."""
        values = self.model_dump(exclude={"action"}, exclude_none=True)
        parallel = form == "parallel"
        foreign = (
            ("repeats", "derivative_time") if parallel else ("integral_gain", "derivative_gain")
        )
        for name in foreign:
            if name in values:
                raise InputError(
                    f"is no setting of the {form} form; see form in [control_system]", name
                )
        if "band" in values and not system.spans:
            raise InputError(_NEEDS_SPANS, "band")
        if "filter_time" in values and system.filter_ratio is not None:
            raise InputError("is fixed by filter_ratio in [control_system]", "filter_time")
        return PidBlock(self.action, values)


def read_settings(
    stated: Any, loops: Sequence[PidLoop], system: ControlSystem, form: Form
) -> list[PidBlock]:
    """Return the block of each loop, from one table of settings, or one for each measurement."""
    if not loops:
        raise InputError("are for a controller made of PID blocks; use parameters")
    by_loop = isinstance(stated, Mapping) and any(isinstance(v, Mapping) for v in stated.values())
    if not by_loop and len(loops) == 1:
        return [SettingsTable.read(stated).block(system, form)]
    names = [loop.measurement for loop in loops]
    tables = by_known_name(stated, names, "measurement") if by_loop else {}
    blocks = []
    for name in names:
        with at(name):
            if name not in tables:
                raise InputError(f"is missing; give a table for each of {', '.join(names)}")
            blocks.append(SettingsTable.read(tables[name]).block(system, form))
    return blocks


def form_of(family: ControllerFamily) -> Form:
    """Return the form in which a family of PID blocks names its parameters."""
    return cast(Form, getattr(family, "form", "ideal"))


def with_blocks(
    table: ControllerTable,
    family: ControllerFamily,
    blocks: Sequence[PidBlock],
    system: ControlSystem,
    form: Form,
    values: Mapping[str, float],
) -> tuple[ControllerTable, dict[str, float]]:
    """Return the table of `family` with its PIDs fixed at `blocks`, and what it keeps of `values`.

    It keeps the parameters that no block holds, such as set-point weights.
    """
    fixed: dict[str, float] = {}
    terms, labels = [], [loop.label for loop in family.pid_loops]
    for loop, block in zip(family.pid_loops, blocks, strict=True):
        own = system.parameters(loop, block, form)
        fixed |= {stem + loop.label: value for stem, value in own.items()}
        terms.append("P" + "I" * bool({"ki", "ti"} & {*own}) + "D" * bool({"kd", "td"} & {*own}))
    derivative = [label for label, term in zip(labels, terms, strict=True) if "D" in term]
    filtered = [label for label in derivative if f"tf{label}" in fixed]
    if filtered and filtered != derivative:
        raise InputError("give a filter_time for every derivative, or for none")
    held = {stem + label for stem in _BLOCK_STEMS for label in ("", *labels)}
    held |= {f"c{label}" for label in labels if label not in derivative}
    if not derivative:
        held.add("c")
    kept = {name: value for name, value in values.items() if name not in held}
    keys = {key: getattr(table, key) for key in table.model_fields_set}
    keys |= {"form": form, "terms": terms, "parameters": fixed | kept}
    keys |= {"derivative_filter": "time" if filtered else "none"}
    if family.dt:
        keys["sample_time"] = family.dt
    return table.read(keys), kept


def _has_derivative(family: ControllerFamily) -> bool:
    labels = [loop.label for loop in family.pid_loops]
    return any(stem + label in family.parameters for stem in ("td", "kd") for label in labels)


def family_of(
    family_type: type[ControllerFamily],
    table: ControllerTable,
    settings: Any,
    plant: Plant,
    system: ControlSystem,
    limits_noise: bool = False,
) -> tuple[ControllerFamily, ControllerTable]:
    """Return a controller's family and its table, as its `settings` and the control system say.

    If the study `limits_noise`, a derivative's filter that nothing fixes is tuned with the rest:
    with the usual one the gain at high frequency is 11 times kp, however short the derivative time.
    """
    defaults: dict[str, Any] = {}
    stems = {name.casefold().rstrip("0123456789_") for name in table.parameters}
    if system.form and not stems & {"ki", "kd", "ti", "td"}:
        defaults["form"] = system.form
    if settings is not None:
        # Settings that are typed in must never land on loops that the user did not expect.
        defaults["pairing"] = "diagonal"
    table = table.model_copy(
        update={k: v for k, v in defaults.items() if getattr(table, k, 0) is None}
    )
    family = family_type(table, plant)
    for loop in family.pid_loops:
        system.percent_gain(loop)  # A missing span is an error now, not after a long search.
    if settings is None:
        is_open = not stems & {"n", "tf"} and getattr(table, "derivative_filter", None) is None
        ratio = system.filter_ratio or (
            _TUNED_FILTER if limits_noise and family.lacks_values else None
        )
        if ratio is not None and is_open and _has_derivative(family):
            keys = {key: getattr(table, key) for key in table.model_fields_set}
            table = table.read(keys | {"parameters": table.parameters | {"n": ratio}})
            family = family_type(table, plant)
        return family, table
    with at("settings"):
        form = getattr(table, "form", None) or system.form or "ideal"
        blocks = read_settings(settings, family.pid_loops, system, form)
        stated = {k: p.value for k, p in table.parameters.items() if p.value is not None}
        completed, kept = with_blocks(table, family, blocks, system, form, stated)
    for name in table.parameters:
        if name not in kept:
            raise InputError(
                "conflicts with settings, or has no value; remove it", "parameters", name
            )
    return family_type(completed, plant), completed
