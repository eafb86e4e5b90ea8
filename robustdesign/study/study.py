"""A study, made in Python or read from a file."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import robustdesign.study.keys as keys
from robustdesign.common.errors import InputTypeError, in_file
from robustdesign.common.files import decode, read_bytes
from robustdesign.study.bundled import find_study
from robustdesign.study.format.schema import StudyTable
from robustdesign.study.format.text import MAX_FILE_BYTES, parse_toml, to_strict_toml
from robustdesign.study.setup import Setup
from robustdesign.study.views import StudyController, StudyPlant


class Study:
    """A plant, its uncertainty, what is asked of the loop, and the controllers to try.

    The arguments are the tables of a study file, as dictionaries. Wherever the file takes an
    expression or a matrix of them, a python-control system or an array may stand too.

    Parameters
    ----------
    plant : dict or python-control system
        The ``[plant]`` table, or just its ``G``.
    controllers : dict, optional
        A ``[controllers.NAME]`` table for each name. Without any, the uncertain plant itself is
        analysed, and its results are named "system".
    uncertainty : dict, optional
        How the real plant may differ: ``input``, ``output``, ``additive`` and ``parameters``.
    performance : dict, optional
        A ``[performance.NAME]`` table, with its weights, for each name.
    interconnection : dict, optional
        Makes `plant` a generalised plant: its ``blocks``, ``controls`` and ``measurements``.
    frequency : dict, optional
        The ``min`` and ``max`` of the band over which peaks are taken.
    plants, scenarios, actuators : dict, optional
        Other plants, time responses, and the limits of each input, by name.
    control_system : dict, optional
        The form, units and spans in which PID settings are read and given.
    tuning : dict, optional
        The budget of the search.
    title, description, time_unit : str, optional
        For the report.
    warnings : list of str, optional
        What is known against the model. The advice repeats each as a caution.
    **tables
        Any other key of a study file, such as `published`.

    Raises
    ------
    InputError
        If anything in the study is wrong. The message names the key.

    Examples
    --------
    >>> study = Study(
    ...     plant="exp(-s)/(4s+1)",
    ...     uncertainty={"input": {"weight": 0.2}},
    ...     performance={"tracking": {"weight": "(s/2+0.1)/s"}},
    ...     controllers={"pi": {"type": "pid", "minimize": "tracking"}},
    ... )
    """

    def __init__(
        self,
        plant: keys.PlantKeys | keys.System,
        controllers: Mapping[str, keys.ControllerKeys | Mapping[str, Any]] | None = None,
        *,
        uncertainty: keys.UncertaintyKeys | None = None,
        performance: Mapping[str, keys.PerformanceKeys] | None = None,
        interconnection: keys.InterconnectionKeys | None = None,
        frequency: keys.FrequencyKeys | None = None,
        plants: Mapping[str, keys.PlantKeys] | None = None,
        scenarios: Mapping[str, keys.ScenarioKeys] | None = None,
        actuators: Mapping[str, keys.ActuatorKeys] | None = None,
        control_system: keys.ControlSystemKeys | None = None,
        tuning: keys.TuningKeys | None = None,
        title: str | None = None,
        description: str | None = None,
        time_unit: str | None = None,
        warnings: Sequence[str] | None = None,
        **tables: Any,
    ) -> None:
        named = {
            "plant": plant if isinstance(plant, Mapping) else {"G": plant},
            "controllers": controllers,
            "uncertainty": uncertainty,
            "performance": performance,
            "interconnection": interconnection,
            "frequency": frequency,
            "plants": plants,
            "scenarios": scenarios,
            "actuators": actuators,
            "control_system": control_system,
            "tuning": tuning,
            "title": title,
            "description": description,
            "time_unit": time_unit,
            "warnings": warnings,
        }
        given = {key: value for key, value in named.items() if value is not None}
        self._setup = Setup.build(StudyTable.read(given | tables))

    @property
    def plant(self) -> StudyPlant:
        """The plant: its signals, its uncertain parameters, and ``to_control()``."""
        return StudyPlant(self._setup.problem.plant)

    @property
    def controllers(self) -> dict[str, StudyController]:
        """Each controller by name: its type, its parameters, and ``to_control()``."""
        setup = self._setup
        return {
            name: StudyController(
                name,
                entry.structure.type,
                entry.description,
                setup.structures[name],
                setup.problem.feedback_sign,
            )
            for name, entry in setup.table.controllers.items()
            if setup.problem.has_controller
        }

    def __repr__(self) -> str:
        table, plant = self._setup.table, self._setup.problem.plant
        shape = f"{len(plant.outputs)}x{len(plant.inputs)} plant"
        return f"Study({table.title!r}, {shape}, controllers: {', '.join(table.controllers)})"


def load_study(source: str | PathLike[str]) -> Study:
    """Read and check a study file.

    Parameters
    ----------
    source : str or path
        A file, or the name of a bundled study.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        If anything in the study is wrong. The message names the file and the key.
    """
    study = Study.__new__(Study)
    study._setup = setup_of(source)
    return study


def study_from_text(text: str) -> Study:
    """Return the study that this strict TOML states."""
    study = Study.__new__(Study)
    study._setup = Setup.build(StudyTable.read(parse_toml(text)), None, text)
    return study


def setup_of(study: Study | str | PathLike[str]) -> Setup:
    """Return the checked contents of a study, or of the file or bundled study that it names."""
    if isinstance(study, Study):
        return study._setup
    if not isinstance(study, str | PathLike):
        raise InputTypeError(f"expected a Study, a path or a name, got {type(study).__name__}")
    with in_file(study):
        file = find_study(study)
    with in_file(file):
        text = to_strict_toml(decode(read_bytes(file, MAX_FILE_BYTES)))
        return Setup.build(StudyTable.read(parse_toml(text)), file, text)
