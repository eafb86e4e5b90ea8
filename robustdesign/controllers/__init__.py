"""Controller structures: named parameters in, controller out."""

from robustdesign.controllers.controller import Controller, Gains, NonlinearLaw
from robustdesign.controllers.decoupling.family import DecouplingStructure
from robustdesign.controllers.discrete_imc.family import DiscreteImc
from robustdesign.controllers.family import ControllerTable, Structure
from robustdesign.controllers.formula import TransferStructure
from robustdesign.controllers.imc.family import ImcStructure
from robustdesign.controllers.parameters import Parameter, Suggestion, resolve_parameters
from robustdesign.controllers.pid.family import PidStructure

STRUCTURES: dict[str, type[Structure]] = {
    "transfer": TransferStructure,
    "pid": PidStructure,
    "imc": ImcStructure,
    "inverted_decoupling": DecouplingStructure,
    "discrete_imc": DiscreteImc,
}

__all__ = [
    "STRUCTURES",
    "Controller",
    "ControllerTable",
    "Gains",
    "NonlinearLaw",
    "Parameter",
    "Structure",
    "Suggestion",
    "resolve_parameters",
]
