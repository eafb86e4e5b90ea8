"""`robgain`: one question to a study, or to a plain system, without the rest of the analysis."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from robustdesign.analysis.loop_analysis import tolerated_for_gain
from robustdesign.analysis.results import RobustGain
from robustdesign.common.errors import InputError, at, in_file
from robustdesign.common.names import find_name
from robustdesign.common.tables import to_number
from robustdesign.study.setup import completed_values
from robustdesign.study.study import Study, setup_of


def robgain(
    study: Study | str | PathLike[str] | Any,
    gain: float,
    *,
    blocks: Any = None,
    controller: str | None = None,
    performance: str | None = None,
    parameters: Mapping[str, float] | None = None,
) -> RobustGain:
    """Find how much of the stated uncertainty keeps the loop stable, and a gain below a level.

    Parameters
    ----------
    study : Study, str, path or python-control system
        A study, its file, or the name of a bundled one. With `blocks`, a stable system whose first
        inputs and outputs are those of the uncertainty.
    gain : float
        The level, for the weighted gain of the performance; for a system, that of its other
        inputs and outputs.
    blocks : sequence, optional
        The uncertainty of a system, as for `mu`.
    controller, performance : str, optional
        Needed if the study has more than one.
    parameters : dict, optional
        Values to use in place of the controller's own, such as tuned ones.

    Returns
    -------
    RobustGain
        `tolerated_percent` is proved to keep the gain below the level. `worst_case`, of size
        `at_most_percent`, does not.

    Examples
    --------
    >>> study = Study(
    ...     plant="k/(s + 1)",
    ...     uncertainty={"parameters": {"k": {"nominal": 1, "percent": 50}}},
    ...     performance={"error": {"weight": "1/s"}},
    ...     controllers={"pi": {"type": "transfer", "K": "1 + 1/s"}},
    ... )
    >>> round(robgain(study, 1.25).tolerated_percent)
    40
    """
    with at("gain"):
        level = to_number(gain)
        if not level > 0:
            raise InputError(f"must be greater than 0, got {level:g}")
    if blocks is not None:
        study = Study(plant=study, interconnection={"blocks": blocks})
    elif not isinstance(study, Study | str | PathLike):
        raise InputError("expected a study; for a system, give its uncertainty as blocks", "study")
    setup = setup_of(study)
    with in_file(setup.file):
        problem = setup.problem
        if not problem.has_uncertainty:
            raise InputError("robgain needs an uncertainty; add one under [uncertainty]")
        name = _chosen(performance, problem.rp, "performance")
        chosen = _chosen(controller, setup.structures, "controller")
        with at("controllers", chosen):
            family = setup.structures[chosen]
            values = completed_values(family, parameters or {})
            built = family.sized_for(values).build(values)
        return tolerated_for_gain(problem, built, name, level)


def _chosen(name: str | None, known: Mapping[str, Any], kind: str) -> str:
    if name is not None:
        return find_name(name, known, kind)
    if len(known) != 1:
        choices = f"one of {', '.join(known)}" if known else "one, but the study has none"
        raise InputError(f"robgain needs {choices}", kind)
    return next(iter(known))
