"""Controller structures: named parameters in, controller out."""

from robustdesign.controllers.cascade.family import CascadeFamily
from robustdesign.controllers.controller import Controller, Gains, NonlinearLaw
from robustdesign.controllers.decoupling.family import DecouplingFamily
from robustdesign.controllers.discrete_imc.family import DiscreteImcFamily
from robustdesign.controllers.family import ControllerFamily, ControllerTable
from robustdesign.controllers.formula import FormulaFamily
from robustdesign.controllers.imc.family import ImcFamily
from robustdesign.controllers.parameters import Parameter, Suggestion, resolve_parameters
from robustdesign.controllers.pid.family import PidFamily
from robustdesign.controllers.smith_predictor import SmithFamily
from robustdesign.controllers.state_space import StateSpaceFamily

FAMILIES: dict[str, type[ControllerFamily]] = {
    "transfer": FormulaFamily,
    "pid": PidFamily,
    "cascade": CascadeFamily,
    "imc": ImcFamily,
    "inverted_decoupling": DecouplingFamily,
    "discrete_imc": DiscreteImcFamily,
    "smith_predictor": SmithFamily,
    "state_space": StateSpaceFamily,
}

__all__ = [
    "FAMILIES",
    "Controller",
    "ControllerFamily",
    "ControllerTable",
    "Gains",
    "NonlinearLaw",
    "Parameter",
    "PidFamily",
    "Suggestion",
    "resolve_parameters",
]
