"""Plants and controllers that the tests share."""

from pathlib import Path

from robustdesign.controllers import FAMILIES, Controller
from robustdesign.plants.formulas.expression import read_matrix
from robustdesign.study.format.plant import PlantTable, build_plant
from robustdesign.study.format.robustness import (
    FrequencyTable,
    PerformanceTable,
    UncertaintyTable,
    build_problem,
)

# Skogestad and Postlethwaite, Multivariable Feedback Control, section 8.11.3.
DISTILLATION = [["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]]
INPUT_WEIGHT = "(s+0.2)/(0.5s+1)"

# Wood and Berry (1973).
WOOD_BERRY = [
    ["12.8exp(-s)/(16.7s+1)", "-18.9exp(-3s)/(21s+1)"],
    ["6.6exp(-7s)/(10.9s+1)", "-19.4exp(-3s)/(14.4s+1)"],
]
WOOD_BERRY_PI = [["0.375(1+1/(8.29s))", 0], [0, "-0.075(1+1/(23.6s))"]]


def make_problem(G, uncertainty=None, performances=None, band=None, **plant):
    table = UncertaintyTable.read(uncertainty or {})
    model = build_plant(
        PlantTable.read({"G": G, **plant}), table.parameters, folder=Path(), models={}
    )
    aims = {name: PerformanceTable.read(aim) for name, aim in (performances or {}).items()}
    return build_problem(model, table, aims, FrequencyTable.read(band or {}))


def on_error(problem, K):
    return Controller.on_error(read_matrix(K).realize({}), len(problem.plant.disturbances))


def structured(problem, **table):
    kind = FAMILIES[table["type"]]
    structure = kind(kind.table_type.read(table), problem.plant)
    return structure.build(structure.values())
