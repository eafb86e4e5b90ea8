"""The M-Delta interconnections of a study, as cases for the solver benchmark."""

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import at, in_file
from robustdesign.ssv import Block
from robustdesign.study.bundled import bundled_studies
from robustdesign.study.setup import Setup
from robustdesign.study.study import setup_of

Case = tuple[str, ComplexArray, tuple[Block, ...]]

_FREQUENCIES = 100
_BUNDLED = (
    ("boiler_imc", "imc_r", "r"),
    ("distillation", "inverse", "tracking"),
    ("wood_berry", "blt", "tracking"),
)


def bundled_cases() -> list[Case]:
    """Return the boiler's, the distillation column's and the Wood-Berry column's RP problems."""
    studies = bundled_studies()
    return [_case(setup_of(studies[name]), name, *choice) for name, *choice in _BUNDLED]


def study_cases(source: str) -> list[Case]:
    """Return the problem behind each RP of each controller, or behind RS if there is no RP."""
    setup = setup_of(source)
    with in_file(setup.file):
        return [
            _case(setup, f"{controller}, {performance or 'RS'}", controller, performance)
            for controller in setup.structures
            for performance in list(setup.problem.rp) or [""]
            if performance or setup.problem.has_uncertainty
        ]


def _case(setup: Setup, label: str, name: str, performance: str) -> Case:
    structure = setup.structures[name]
    with at("controllers", name):
        controller = structure.build(structure.values())
    requirement = setup.problem.requirement(f"rp.{performance}" if performance else "rs")
    generalized = requirement.generalized_plant(structure.dt)
    grid = setup.problem.grid(controller)
    omega = np.geomspace(grid[0], grid[-1], _FREQUENCIES)
    matrices = generalized.on_grid(omega).matrix(controller.response(omega))
    return label, matrices, generalized.blocks
