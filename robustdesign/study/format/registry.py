"""What a study may name as a controller's ``type`` and as a plant's ``model``.

The boilers are listed by their places, so that only a study that names one loads it and the steam
tables.
"""

from robustdesign import controllers
from robustdesign.common.registry import Registry
from robustdesign.plants.nonlinear.model import Equations

_SUPERHEATER_CONTROL = "robustdesign.boilers.superheater_control"

FAMILIES: Registry[type[controllers.ControllerFamily]] = Registry(
    {
        **controllers.FAMILIES,
        "superheater_linearization": f"{_SUPERHEATER_CONTROL}:SuperheaterLinearization",
        "superheater_state_feedback": f"{_SUPERHEATER_CONTROL}:SuperheaterStateFeedback",
    }
)
MODELS: Registry[Equations] = Registry(
    {
        "astrom_bell": "robustdesign.boilers.astrom_bell:ASTROM_BELL",
        "astrom_bell_valve": "robustdesign.boilers.astrom_bell_valve:ASTROM_BELL_VALVE",
        "five_state_drum": "robustdesign.boilers.five_state_drum:FIVE_STATE_DRUM",
        "pellegrinetti_bentsman": (
            "robustdesign.boilers.pellegrinetti_bentsman:PELLEGRINETTI_BENTSMAN"
        ),
        "superheater": "robustdesign.boilers.superheater:SUPERHEATER",
        "superheater_valve": "robustdesign.boilers.superheater:SUPERHEATER_VALVE",
    }
)
