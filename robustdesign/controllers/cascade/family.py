"""``type = "cascade"``: nested PID loops, of any depth, with feedforward.

The outermost level has the study's set point. Each level's output, plus any feedforward, is the set
point of the next, and the innermost one's is the plant input::

    v1 = PID1(r, y1) + kff d,   v2 = PID2(v1, y2),   ...,   u = vn

Three-element drum level control is the case of two levels, the drum's level and the feedwater flow,
with the steam flow as d.

When the actuator is at a limit, every level must stop integrating. The innermost tracks the
applied input by back-calculation. Each outer level tracks the set point that the level inside it
could have followed, which is the external reset feedback of control systems.
"""

import re

import numpy as np

from robustdesign.common.arrays import ComplexArray
from robustdesign.common.errors import InputError
from robustdesign.controllers.antiwindup import back_calculation
from robustdesign.controllers.cascade.layout import (
    CascadeTable,
    Feedforward,
    drives,
    read_feedforward,
    read_levels,
)
from robustdesign.controllers.cascade.starts import Start, tune_from_inside
from robustdesign.controllers.controller import Controller, Gains
from robustdesign.controllers.design.keys import one_for_each
from robustdesign.controllers.design.model import design_models
from robustdesign.controllers.design.plant_properties import as_sampled
from robustdesign.controllers.family import ContinuousFamily, ControllerFamily, PidLoop, Values
from robustdesign.controllers.parameters import Suggestion, resolve_parameters
from robustdesign.controllers.part import PartInAutomatic
from robustdesign.controllers.pid.family import MODEL_ERROR, PidFamily, PidTable
from robustdesign.plants.assembly import plant_from_matrices
from robustdesign.plants.plant import Plant
from robustdesign.systems.operations.improper import Lead
from robustdesign.systems.state_space import LinearSystem, block_diagonal, vstack
from robustdesign.systems.transfer_matrix import TransferMatrix

# The closed-loop time constants of the starting points, in effective delays.
_SLOWNESS = (3.0, 1.0, 10.0, 30.0)
# The design around which the parameters' bounds lie.
_TYPICAL_SLOWNESS = 10.0
_FEEDFORWARD_NAME = re.compile(r"(kff|lead|lag)\d*", re.IGNORECASE)


class CascadeFamily(ContinuousFamily):
    """One cascade for each of some plant inputs. Levels are numbered from the outside in."""

    table_type = CascadeTable

    def __init__(self, table: CascadeTable, plant: Plant) -> None:
        super().__init__(table, plant)
        self.levels = read_levels(table.levels, plant)
        self.paths = read_feedforward(table.feedforward, self.levels, plant)
        loads = bool(self.paths and plant.disturbances)
        self.basis = next(design_models(plant, tolerance=MODEL_ERROR, loads=loads))
        model = self.basis.plant
        self._model = as_sampled(model.G.beside(model.Gd) if loads else model.G, self.dt)
        self._terms = self._stated_terms(table)
        self._starts: dict[float, Start] = {}
        typical = self._start(_TYPICAL_SLOWNESS)
        order = range(len(self.levels))
        self._terms = [typical.terms[k] for k in order]

        # Opened up, the levels are decentralised loops, each around the plant that it sees.
        opened = plant_from_matrices(
            TransferMatrix.diagonal(typical.plants[k] for k in order),
            inputs=drives(self.levels, plant),
            outputs=[plant.outputs[level.output] for level in self.levels],
        )
        forward = {k: v for k, v in table.parameters.items() if _FEEDFORWARD_NAME.fullmatch(k)}
        keys = {
            "parameters": {k: v for k, v in table.parameters.items() if k not in forward},
            "terms": self._terms,
            "form": table.form,
            "derivative_filter": table.derivative_filter,
        }
        self.pids = PidFamily(PidTable.read({"type": "pid", "pairing": "diagonal", **keys}), opened)
        if forward and not self.paths:
            raise InputError(
                "there is no feedforward; name its signal under `feedforward`",
                "parameters",
                next(iter(forward)),
            )
        typed = {name.casefold() for name in forward}
        self._forward = self._forward_suggestions(typical, typed)
        self.parameters = self.pids.parameters | resolve_parameters(forward, self._forward)

    def _stated_terms(self, table: CascadeTable) -> list[str | None]:
        """Return each level's terms: as stated, or those that its parameters name, or None."""
        count = len(self.levels)
        if table.terms:
            return one_for_each(table.terms, count, "terms", "levels")
        typed = {name.casefold() for name in table.parameters}

        def names(k: int, *stems: str) -> bool:
            labels = [str(k + 1), *[""] * (count == 1)]
            return any(stem + label in typed for stem in stems for label in labels)

        return [
            "P" + "I" * names(k, "ki", "ti") + "D" * names(k, "kd", "td")
            if names(k, "kp", "ki", "ti", "kd", "td")
            else None
            for k in range(count)
        ]

    def _start(self, slowness: float) -> Start:
        if slowness not in self._starts:
            self._starts[slowness] = tune_from_inside(
                self._model, self.plant, self.levels, self.paths, self._terms, slowness
            )
        return self._starts[slowness]

    def _forward_suggestions(self, start: Start, typed: set[str]) -> dict[str, Suggestion]:
        """Return a gain for each path, and its lead and lag if the study names them."""
        sources = self.plant.outputs + self.plant.disturbances
        suggested = {}
        for path in self.paths:
            unit = f"{self.pids.plant.inputs[path.level]}/{sources[path.source]}"
            size = start.feedforward[path] or 1.0
            suggested[f"kff{path.label}"] = Suggestion.either_sign(size, unit, span=10)
            lead, lag = f"lead{path.label}", f"lag{path.label}"
            time = Suggestion.around(start.loops[path.level].ti / 10, "time")
            suggested |= dict.fromkeys([lead] * (lead in typed), time)
            suggested |= dict.fromkeys([lag] * bool({lead, lag} & typed), time)
        return suggested

    @property
    def pid_loops(self) -> tuple[PidLoop, ...]:
        """The levels."""
        return self.pids.pid_loops

    def inner_loops(self, plant: Plant) -> dict[str, ControllerFamily]:
        """Return each inner level with those inside it, as when the outer ones are in manual."""
        loops: dict[str, ControllerFamily] = {}
        for k, level in enumerate(self.levels):
            # Some plants, such as a pendulum on a cart, are stable only with every level closed.
            if not level.outermost and k not in self._start(_TYPICAL_SLOWNESS).unstable:
                outputs = [each.output for each in self.levels[k : k + level.depth + 1]]
                place = f"in the {plant.outputs[level.output]} loop, with the outer one in manual"
                loops[place] = PartInAutomatic(self, plant, outputs, [level.input], outputs[1:])
        return loops

    def parameter_groups(self) -> list[list[str]]:
        """Return the parameters of each level, then those of the feedforward."""
        return [*self.pids.parameter_groups(), *[list(self._forward)] * bool(self._forward)]

    def guesses(self) -> list[dict[str, float]]:
        """Return cascades of several speeds, each tuned from the inside out."""
        times = {name: suggestion.scale for name, suggestion in self._forward.items()}
        return [
            self.pids.values_of(start.loops, np.eye(len(self.levels)))
            | times
            | {f"kff{path.label}": gain for path, gain in start.feedforward.items()}
            for start in map(self._start, self.slowness(_SLOWNESS))
        ]

    def _lead_lag(self, path: Feedforward, values: Values) -> tuple[float, float, float]:
        gain, lead, lag = (values.get(stem + path.label, 0.0) for stem in ("kff", "lead", "lag"))
        if lag < 0 or (lead and not lag):
            cause = "must not be negative" if lag else "must be greater than 0, behind a lead"
            raise InputError(cause, "parameters", f"lag{path.label}")
        return gain, lead, lag

    def gains(self, values: Values, s: ComplexArray) -> Gains:
        """Pass each cascade's signal from the outside in, at the points `s`."""
        on_y, on_r, _ = self.pids.gains(values, s)
        on_r = on_y if on_r is None else on_r
        n, m = len(self.plant.outputs), len(self.plant.inputs)
        whole = np.zeros((m, 2 * n + len(self.plant.disturbances), len(s)), complex)
        for k, level in enumerate(self.levels):
            row = whole[level.input]
            if level.outermost:
                row[level.output] = 1
            row *= on_r[k, k]
            row[n + level.output] -= on_y[k, k]
            for path in self.paths:
                if path.level == k:
                    gain, lead, lag = self._lead_lag(path, values)
                    row[n + path.source] += gain * (lead * s + 1) / (lag * s + 1)
        feedforward = whole[:, 2 * n :]
        return Gains(-whole[:, n : 2 * n], whole[:, :n], feedforward if feedforward.any() else None)

    def design(self, values: Values) -> Controller:
        """Connect the levels as they get commissioned."""
        pids = self.pids.design(values)
        orders = [0] * len(self.plant.inputs)
        for level, order in zip(self.levels, pids.lead.orders, strict=True):
            orders[level.input] += order
        return Controller(
            self._connected(pids, values, tracking=False),
            len(self.plant.outputs),
            lead=Lead(tuple(orders), pids.lead.time),
            settings=pids.settings | {name: values[name] for name in self._forward},
            form=f"{self._wiring()}; each PID in {pids.form}",
            notes=self._notes(),
        )

    def antiwindup(self, values: Values) -> LinearSystem:
        """Let each level track what the level inside it, or the actuator, could follow."""
        system = self._connected(self.pids.design(values), values, tracking=True)
        return self.sampled_tracking(system)

    def _connected(self, pids: Controller, values: Values, tracking: bool) -> LinearSystem:
        """Return the system from r, y and d; if `tracking`, from applied less commanded u too."""
        plant, count = self.plant, len(self.levels)
        n, m = len(plant.outputs), len(plant.inputs)
        ends = np.cumsum([n, n + len(plant.disturbances), m])
        r, sources, excess, v = np.split(np.eye(ends[-1] + count), ends)
        blocks = back_calculation(pids.system, self.tracking_time) if tracking else pids.system
        setpoints = [r[x.output] if x.outermost else v[k - 1] for k, x in enumerate(self.levels)]
        measurements = LinearSystem.static(sources[[level.output for level in self.levels]])
        forward = LinearSystem.static(0 * v)
        for path in self.paths:
            shaped = _lead_lag(*self._lead_lag(path, values))
            forward += shaped.wired(np.eye(count)[:, [path.level]], sources[[path.source]])
        if pids.lead:
            # An ideal derivative acts last, on u; so what joins further in is lagged by as much.
            unlead = _lead_lag(1.0, 0.0, pids.lead.time)
            before: list[LinearSystem] = []
            after: list[LinearSystem] = []
            for level, order in zip(self.levels, pids.lead.orders, strict=True):
                before.append(LinearSystem.identity(1) if level.outermost else after[-1])
                after.append(unlead @ before[-1] if order else before[-1])
            measurements = block_diagonal(before) @ measurements
            forward = block_diagonal(after) @ forward
        drive = [LinearSystem.static(np.array(setpoints)), measurements]
        if tracking:
            drive.append(LinearSystem.static(self._shortfalls(pids, blocks) @ excess))
        system = (blocks @ vstack(drive) + forward).looped(v.T)
        pick = np.zeros((m, count))
        for k, level in enumerate(self.levels):
            pick[level.input, k] = not level.depth
        return (pick @ system[:, : ends[2 if tracking else 1]]).balanced()

    def _shortfalls(self, pids: Controller, tracking: LinearSystem) -> np.ndarray:
        """Return by how much each level's output is not followed, for a unit excess at each input.

        A level that rests at a limit has ``ki e = -excess / T``, or ``kp e = -excess`` if it does
        not integrate. Its error e is the share of its set point that it cannot follow.
        """
        count = len(self.levels)
        rates = (tracking.c @ tracking.b[:, -count:]).diagonal()
        shares = np.zeros((count, len(self.plant.inputs)))
        for k, level in reversed(list(enumerate(self.levels))):
            if not level.depth:
                shares[k, level.input] = 1
                continue
            kp, ki = (np.sum(pids.settings.get(f"{stem}{k + 2}", 0.0)) for stem in ("kp", "ki"))
            gain = ki / rates[k + 1] if ki else kp
            shares[k] = shares[k + 1] / gain if gain else 0.0
        return shares

    def _wiring(self) -> str:
        plant, laws = self.plant, []
        sources = plant.outputs + plant.disturbances
        for k, (loop, level) in enumerate(zip(self.pid_loops, self.levels, strict=True)):
            law = f"{'set point of ' * bool(level.depth)}{loop.drives} = "
            law += f"PID{loop.label} on {loop.measurement}"
            for path in self.paths:
                if path.level == k:
                    law += f" + kff{path.label}"
                    law += f" (lead{path.label} s + 1)" * (f"lead{path.label}" in self._forward)
                    law += f"/(lag{path.label} s + 1)" * (f"lag{path.label}" in self._forward)
                    law += f" {sources[path.source]}"
            laws.append(law)
        return "; ".join(laws)

    def _notes(self) -> tuple[str, ...]:
        plant = self.plant
        notes = [
            f"{plant.outputs[level.output]} follows the level outside it and not a set point of "
            "its own, yet it is scored; name it under [plant] measured to leave it out."
            for level in self.levels
            if not level.outermost and level.output in plant.controlled
        ]
        if idle := set(range(len(plant.inputs))) - {level.input for level in self.levels}:
            notes.append(f"No level moves {', '.join(plant.inputs[j] for j in sorted(idle))}.")
        return tuple(notes)


def _lead_lag(gain: float, lead: float, lag: float) -> LinearSystem:
    """Return ``gain (lead s + 1)/(lag s + 1)``; with no lag, the gain alone."""
    if not lag:
        return LinearSystem.static([[gain]])
    parts = [-1 / lag, 1 / lag, gain * (1 - lead / lag), gain * lead / lag]
    return LinearSystem(*np.reshape(parts, (4, 1, 1)))
