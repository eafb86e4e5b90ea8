"""Running a scenario from plain dictionaries."""

from robustdesign.analysis import analyze_loop
from robustdesign.controllers import FAMILIES
from robustdesign.simulation import Scenario
from robustdesign.study.format.plant import PlantTable, build_plant
from robustdesign.study.format.registry import MODELS
from robustdesign.study.format.robustness import PerformanceTable, UncertaintyTable, build_problem
from robustdesign.study.format.scenarios import ActuatorTable, ScenarioTable


def plant_of(plant, parameters=None):
    table = PlantTable.read(plant if isinstance(plant, dict) else {"G": plant})
    return build_plant(table, parameters, models=MODELS)


def structure_of(controller, plant):
    table = controller if isinstance(controller, dict) else {"type": "transfer", "K": controller}
    kind = FAMILIES[table["type"]]
    return kind(kind.table_type.read(table), plant)


def prepare(plant, controller, /, uncertainty=None, weight=None, plants=None, shared=None, **table):
    """Return the scenario, the structure and the problem."""
    stated = UncertaintyTable.read(uncertainty or {})
    aims = {"p": PerformanceTable.read({"weight": weight})} if weight else {}
    problem = build_problem(plant_of(plant, stated.parameters), stated, aims)
    others = {name: plant_of(other) for name, other in (plants or {}).items()}
    actuators = {name: ActuatorTable.read(keys) for name, keys in (shared or {}).items()}
    scenario = Scenario(
        ScenarioTable.read(table).plan(actuators, problem.plant.inputs), problem, others
    )
    return scenario, structure_of(controller, problem.plant), problem


def simulate(plant, controller, /, **table):
    scenario, structure, problem = prepare(plant, controller, **table)
    values, analysis = structure.values(), None
    if scenario.needs_analysis:
        analysis = analyze_loop(problem, structure.build(values), jobs=1)
    return scenario.run(structure, values, analysis)
