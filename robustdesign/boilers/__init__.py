"""Nonlinear boiler and superheater models, and the controllers that are specific to them."""

from robustdesign.boilers.astrom_bell import ASTROM_BELL
from robustdesign.boilers.five_state_drum import FIVE_STATE_DRUM
from robustdesign.boilers.pellegrinetti_bentsman import PELLEGRINETTI_BENTSMAN
from robustdesign.boilers.superheater import SUPERHEATER
from robustdesign.boilers.superheater_control import (
    SuperheaterLinearization,
    SuperheaterStateFeedback,
)
from robustdesign.controllers import ControllerFamily

MODELS = {
    model.name: model
    for model in (ASTROM_BELL, FIVE_STATE_DRUM, PELLEGRINETTI_BENTSMAN, SUPERHEATER)
}
FAMILIES: dict[str, type[ControllerFamily]] = {
    "superheater_linearization": SuperheaterLinearization,
    "superheater_state_feedback": SuperheaterStateFeedback,
}

__all__ = ["FAMILIES", "MODELS"]
