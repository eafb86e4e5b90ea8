"""What reading a study's plants and weights has left to tell the user."""

from collections.abc import Iterator
from typing import Any

from robustdesign.common.names import match_name
from robustdesign.plants.formulas.weights import weight_notes
from robustdesign.study.format.schema import StudyTable
from robustdesign.study.setup import Setup


def model_notes(setup: Setup) -> list[str]:
    """Return the warnings on typed coefficients, and whatever is stated and not used."""
    notes = list(setup.problem.plant.notes)
    for name, other in setup.problem.others.items():
        notes += [f"Plant {name}: {note}" for note in other.plant.notes if note not in notes]
    for key, value in _weights(setup.table):
        notes += weight_notes(value, key)
    return [*notes, *_unused(setup), *_misplaced(setup)]


def _misplaced(setup: Setup) -> Iterator[str]:
    """Name each signal that is matched by position to one that is not its namesake."""
    for name, other in setup.table.plants.items():
        for side in ("inputs", "outputs") if name in setup.problem.others else ():
            own, wanted = getattr(other, side) or (), getattr(setup.problem.plant, side)
            if set(own) == set(wanted):
                continue
            for stated, taken in zip(own, wanted, strict=False):
                if match_name(stated, wanted) not in (None, taken):
                    yield (
                        f"Plant {name}: its {side} are matched by position, since their names "
                        f"differ from those of [plant]. So its {stated} is taken for {taken}."
                    )


def _unused(setup: Setup) -> Iterator[str]:
    table = setup.table
    if table.control_system and not any(each.pid_loops for each in setup.structures.values()):
        yield (
            "[control_system] is not used: it serves the types pid (but not a full matrix), "
            "cascade and smith_predictor."
        )
    for name, other in table.plants.items():
        if other.measured and not table.plant.measured:
            yield f"plants.{name}.measured is not used: [plant] says which outputs are measured."


def _weights(table: StudyTable) -> Iterator[tuple[str, Any]]:
    for kind in ("input", "output", "additive"):
        for uncertainty in getattr(table.uncertainty, kind):
            yield f"the {kind} weight", uncertainty.weight
    for name, performance in table.performance.items():
        for key in ("weight", "effort", "output"):
            yield f"performance.{name}.{key}", getattr(performance, key)
        for key, value in performance.filters:
            yield f"performance.{name}.filters.{key}", value
