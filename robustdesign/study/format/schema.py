"""The whole study as one table: which tables it has, and how a controller's keys are sorted."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import field_validator, model_validator

from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name, match_name
from robustdesign.common.tables import Named, PositiveCount, Several, Table, describe, spell_keys
from robustdesign.controllers import ControllerTable
from robustdesign.study.format.control_system import ControlSystemTable
from robustdesign.study.format.interconnection import InterconnectionTable
from robustdesign.study.format.plant import PlantTable
from robustdesign.study.format.published import PublishedTable
from robustdesign.study.format.registry import FAMILIES
from robustdesign.study.format.robustness import FrequencyTable, PerformanceTable, UncertaintyTable
from robustdesign.study.format.scenarios import ActuatorTable, ScenarioTable
from robustdesign.study.format.tuning import GoalTable, TuningTable

STUDY_FORMAT = 1
MAX_NAMED_TABLES = 200


class ControllerEntry(Table):
    """``[controllers.NAME]``, sorted into the structure's keys, the goal's, and the rest."""

    structure: ControllerTable
    goal: GoalTable
    settings: Any = None
    description: str = ""
    published: PublishedTable = PublishedTable()

    @classmethod
    def sort(cls, data: Any) -> Self:
        """Read the one flat table that the user writes."""
        if not isinstance(data, Mapping):
            raise InputError(f"expected a table, got {describe(data)}")
        kind = _structure_type(data)
        table_type = FAMILIES[kind].table_type
        own_keys, goal_keys = table_type.known_keys(), GoalTable.known_keys()
        known = own_keys | goal_keys | dict.fromkeys(["settings", "description", "published"])
        spelled = spell_keys(data, known) | {"type": kind}
        structure = table_type.read({key: spelled.pop(key) for key in own_keys if key in spelled})
        goal = GoalTable.read({key: spelled.pop(key) for key in goal_keys if key in spelled})
        entry = cls.read({"structure": structure, "goal": goal, **spelled})
        if entry.settings is not None and goal.is_stated:
            raise InputError(
                "are fixed, so they take no goal; tune a second controller", "settings"
            )
        if entry.published.title:
            raise InputError("belongs in the study's own [published]", "published", "title")
        return entry


def _structure_type(data: Mapping[Any, Any]) -> str:
    key = match_name("type", map(str, data))
    with at("type"):
        if key is None:
            raise InputError(f"this key is required; the choices are {', '.join(FAMILIES)}")
        return find_name(str(data[key]), FAMILIES, "controller type")


class StudyTable(Table):
    """The whole study."""

    format: PositiveCount = STUDY_FORMAT
    title: str = ""
    description: str = ""
    time_unit: str = ""
    warnings: Several[str] = []
    plant: PlantTable
    interconnection: InterconnectionTable | None = None
    uncertainty: UncertaintyTable = UncertaintyTable()
    performance: Named[PerformanceTable] = {}
    frequency: FrequencyTable = FrequencyTable()
    controllers: Named[ControllerEntry] = {}
    control_system: ControlSystemTable | None = None
    tuning: TuningTable = TuningTable()
    plants: Named[PlantTable] = {}
    actuators: Named[ActuatorTable] = {}
    scenarios: Named[ScenarioTable] = {}
    published: PublishedTable = PublishedTable()

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Refuse a later format before its unknown keys are taken for mistakes."""
        version = value.get("format") if isinstance(value, Mapping) else None
        if isinstance(version, int) and version > STUDY_FORMAT:
            raise InputError(f"format {version} needs a newer robustdesign; upgrade it", "format")
        return value

    @field_validator("performance", "plants", "scenarios", mode="before")
    @classmethod
    def _check_named(cls, tables: Any) -> Any:
        return _named_tables(tables)

    @field_validator("controllers", mode="before")
    @classmethod
    def _sort_controllers(cls, tables: Any) -> dict[str, ControllerEntry]:
        entries = {}
        for name, table in _named_tables(tables).items():
            with at(str(name)):
                entries[name] = ControllerEntry.sort(table)
        return entries

    @model_validator(mode="after")
    def _has_what_it_needs(self) -> Self:
        """Allow no controller only where the study asks for nothing that needs one."""
        if self.interconnection:
            needs_controller = bool(self.interconnection.controls)
            if self.controllers and not needs_controller:
                raise InputError(
                    "this key is required, as is measurements, since the study has a controller",
                    "interconnection",
                    "controls",
                )
            self._refuse_the_standard_loop()
        else:
            is_uncertain = any(value for _, value in self.uncertainty)
            needs_controller = bool(self.performance or self.scenarios or self.actuators)
            needs_controller |= not is_uncertain
        if needs_controller and not self.controllers:
            fault = "is empty" if "controllers" in self.model_fields_set else "this key is required"
            raise InputError(f"{fault}; add a table such as [controllers.main]", "controllers")
        return self

    def _refuse_the_standard_loop(self) -> None:
        for kind in ("input", "output", "additive"):
            if getattr(self.uncertainty, kind):
                raise InputError(
                    "with [interconnection] the plant holds every weight; make this one of its "
                    "blocks",
                    "uncertainty",
                    kind,
                )
        if self.performance:
            raise InputError(
                "with [interconnection] the plant holds every weight, and the signals between "
                "those of the blocks and the controller's are the performance; leave this out",
                "performance",
            )
        for key in ("scenarios", "actuators"):
            if getattr(self, key) and not self.controllers:
                raise InputError("only a loop is simulated, and the study has no controller", key)
        if self.plant.measured:
            raise InputError("with [interconnection], use its measurements", "plant", "measured")


def _named_tables(tables: Any) -> Mapping[Any, Any]:
    if not isinstance(tables, Mapping):
        raise InputError(f"expected tables by name, got {describe(tables)}")
    if len(tables) > MAX_NAMED_TABLES:
        raise InputError(f"has {len(tables)} tables, past the limit of {MAX_NAMED_TABLES}")
    for name, table in tables.items():
        if isinstance(table, str | int | float | list):
            raise InputError(
                "stands outside a named table; put a name in the heading above it, "
                "as in [controllers.main] or [performance.tracking]",
                str(name),
            )
    return tables
