"""The last check: the settings, tried as a commissioning engineer would try them.

The analysis proves what the study asks for. This looks for what it may have forgotten to ask: each
loop's own margin, offsets, overshoot, the valves' travel and noise, and what their flaws do. It
rests on grids and simulations, so it can speak against a controller and never proves anything.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from robustdesign.analysis.speed import step_duration
from robustdesign.common.arrays import RealArray
from robustdesign.common.budget import time_limit
from robustdesign.common.errors import RobustDesignError
from robustdesign.common.names import by_known_name
from robustdesign.common.wording import number
from robustdesign.controllers import Controller, ControllerFamily, PidFamily
from robustdesign.controllers.nonlinear_law import at_rest_on
from robustdesign.controllers.part import PartInAutomatic
from robustdesign.loop.generalized_plant import sensitivities
from robustdesign.loop.problem import ALL_FREQUENCIES, Problem
from robustdesign.loop.stability.check import check_stability
from robustdesign.loop.standard_blocks import signal_names
from robustdesign.loop.standard_loop import StandardLoop, plain_terms_of
from robustdesign.numerics.compilation.jit import awaits_compiling
from robustdesign.numerics.stacks import product
from robustdesign.simulation import Response
from robustdesign.simulation.integrator.stepper import advance
from robustdesign.simulation.plan import Actuator
from robustdesign.study.advice.step_tests import StepTests, ended_at
from robustdesign.study.handover import as_typed_in
from robustdesign.study.records.advice import Commissioning
from robustdesign.study.records.results import ControllerResult
from robustdesign.study.setup import Setup

# Peaks of the sensitivity that call for care and that rule a loop out. They leave gain margins of
# 1.67 and 1.25. A study's own `peak` may be passed by a quarter before that rules the loop out.
_HIGH_PEAK, _RECKLESS_PEAK, _MISSED_PEAK = 2.5, 5.0, 1.25
_HIGH_OVERSHOOT = 50.0
# The share of a step, or of the largest error, that counts as an offset if it stays.
_OFFSET = 0.05
# A valve's whole travel over its largest move, and its largest move over the one that stays.
_RINGING, _KICK = 10.0, 100.0
_PER_DECADE = 60
# Steps on a large plant with many resonances are given up after this, with a caution.
_MOST_SECONDS = 30.0
_LAGS = " That is with the actuators' lags, which only a lag in G makes the tuner allow for."


def commission(setup: Setup, name: str, result: ControllerResult) -> Commissioning:
    """Try the settings of a controller that is stable on every plant, as they get typed in."""
    check = _Check(setup, name, result)
    seconds = None if awaits_compiling(advance) else _MOST_SECONDS
    for trial in (check.margins, check.noise, check.steps):
        try:
            with np.errstate(all="ignore"), time_limit(seconds):
                trial()
        except (RobustDesignError, np.linalg.LinAlgError) as error:
            check.cautions.append(f"The check of its {trial.__name__} could not be run: {error}.")
    said = {key: tuple(dict.fromkeys(getattr(check, key))) for key in ("faults", "cautions")}
    return Commissioning(**check.figures, **said, remarks=tuple(check.remarks))


class _Check:
    """Gathers the figures and the sentences of one controller's trials."""

    def __init__(self, setup: Setup, name: str, result: ControllerResult) -> None:
        self.figures: dict[str, Any] = {}
        self.faults: list[str] = []
        self.cautions: list[str] = []
        self.remarks: list[str] = []
        self._problem, self._result = setup.problem, result
        self._family = setup.structures[name].sized_for(result.parameters)
        self._values: Mapping[str, float] = result.parameters
        if result.control_system:
            self._family = as_typed_in(setup, name, result.parameters).family
            self._values = self._family.values()
        self._controller = self._family.build(self._values)
        self._plant, self._terms = setup.problem.design_plant, plain_terms_of(setup.problem)
        self._valves = _valves(setup)
        self._unit = setup.table.time_unit or "time units"
        self._nominal = _GridLoop(setup.problem, self._controller, self._valves)

    def margins(self) -> None:
        """Break the loop at each input and measurement, and close each inner loop by itself."""
        peaks: dict[str, float] = {}
        for problem in self._problem.members(list(self._problem.others)):
            loop = self._nominal
            if problem is not self._problem:
                loop = _GridLoop(
                    problem, at_rest_on(self._controller, problem.design_plant), self._valves
                )
            found = loop.peaks()
            analysed = (self._result.plants.get(problem.name) or self._result).peaks["S"]
            if analysed.on_data and len(found) == 1:  # The grid is the data's own points.
                found = {place: max(peak, analysed.overall.upper) for place, peak in found.items()}
            for place, part in self._family.inner_loops(problem.design_plant).items():
                found[place] = self._peak_alone(part)
            peaks |= {place: max(peak, peaks.get(place, 0)) for place, peak in found.items()}
        self._judge_peaks(peaks)
        self.figures["loop_peaks"] = peaks | self._single_loops()

    def _judge_peaks(self, peaks: dict[str, float]) -> None:
        stated = max((terms.peak for terms in self._terms.values()), default=0.0)
        high = max(_HIGH_PEAK, stated)
        # An unstable plant may allow no better, and a user's own interconnection may ask for none.
        is_free = isinstance(self._problem, StandardLoop) and _growth(self._problem) <= 0
        most = max(_HIGH_PEAK, _MISSED_PEAK * stated) if stated else math.inf
        most = _RECKLESS_PEAK if is_free and not stated else most
        place = max(peaks, key=peaks.__getitem__)
        if peaks[place] > high:
            is_fault = peaks[place] > most or (is_free and peaks[place] == math.inf)
            lags = _LAGS * any(valve.lag for valve in self._valves.values())
            (self.faults if is_fault else self.cautions).append(
                _on_peak(place, peaks[place]) + lags
            )
        for name in self._result.load_error:
            gain, peak = self._result.rp[name].worst_gain, self._terms[name].peak
            if gain and gain.lower * peak > most and not self.faults:
                self.faults.append(
                    f"Within the stated uncertainty the peak of S reaches "
                    f"{number(gain.lower * peak, 3)}, far above the {number(peak)} asked for."
                )

    def _single_loops(self) -> dict[str, float]:
        """Close each loop of a multiloop controller alone, as happens when it is commissioned."""
        plant, loops, peaks = self._plant, self._family.pid_loops, {}
        if not isinstance(self._family, PidFamily) or len(loops) < 2 or _growth(self._problem) > 0:
            return {}
        for loop in loops:
            pair = [plant.outputs.index(loop.measurement)], [plant.inputs.index(loop.drives)]
            place = f"in the {loop.measurement} loop, with the others in manual"
            peaks[place] = self._peak_alone(PartInAutomatic(self._family, plant, *pair))
            if peaks[place] > max([_HIGH_PEAK, *(terms.peak for terms in self._terms.values())]):
                self.cautions.append(_on_peak(place, peaks[place]))
        return peaks

    def _peak_alone(self, part: ControllerFamily) -> float:
        problem, controller = StandardLoop(plant=part.plant), part.build(self._values)
        if check_stability(problem.open_loop, controller).stable is False:
            return math.inf
        valves = self._valves if isinstance(part, PartInAutomatic) else {}
        return max(_GridLoop(problem, controller, valves).peaks().values())

    def noise(self) -> None:
        """Find how much of the measurements' noise reaches each valve."""
        plant, loop = self._plant, self._nominal
        sizes = {name: size for terms in self._terms.values() for name, size in terms.noise.items()}
        unfiltered = [
            n for n, k in zip(plant.inputs, self._controller.lead.orders, strict=True) if k
        ]
        endless = dict.fromkeys(unfiltered, math.inf)
        self.figures["noise_gain"] = loop.noise(dict.fromkeys(plant.outputs, 1.0)) | endless
        if sizes:
            self.figures["valve_noise"] = loop.noise(sizes) | endless
        if unfiltered:
            self.cautions.append(
                f"Its derivative has no filter: noise moves {', '.join(unfiltered)} without limit."
            )

    def steps(self) -> None:
        """Step each set point and each load, and then try the valves as they are."""
        if not isinstance(self._problem, StandardLoop):
            self.remarks.append(
                "No steps were tried: a generalised plant has no set points or loads."
            )
            return
        if self._result.peaks["S"].on_data:
            self.remarks.append("The steps were tried on a rough model fitted to the data.")
        duration = step_duration(self._problem, self._controller)
        tests = StepTests(
            self._problem, self._family, self._values, self._valves, self._result, duration
        )
        for key in ("overshoot", "settling_time", "load_settling_time", "valve_travel"):
            self.figures[key] = {}
        for name, response in tests.steps("setpoints", signal_names(self._plant, "error")):
            if not self._ran(f"a step in the set point of {name}", response):
                return
            self._setpoint_step(name, response)
        for group in ("inputs", "disturbances"):
            for name, response in tests.steps(group, signal_names(self._plant, group)):
                step = f"a load step at {name}" if group == "inputs" else f"a step in {name}"
                if self._ran(step, response):
                    self._load_step(name, step, response)
        self._real_valves(tests)

    def _ran(self, step: str, response: Response) -> bool:
        if response.diverged and not self._result.peaks["S"].on_data:
            lags = "With the actuators' lags, " * any(v.lag for v in self._valves.values())
            self.faults.append(f"{lags or 'In simulation, '}the loop diverges after {step}.")
        elif not response.valid:
            self.cautions.append(f"It could not be tried with {step}. {response.notes[0]}")
        return response.valid

    def _setpoint_step(self, name: str, response: Response) -> None:
        assert response.curves is not None
        figures = self.figures
        figures["overshoot"] |= response.overshoot
        for output, overshoot in response.overshoot.items():
            figures["settling_time"][output] = response.settling_time[output]
            stated = [terms.overshoot for terms in self._terms.values() if terms.overshoot]
            # Rounding the settings may add a little.
            if overshoot > min(stated, default=_HIGH_OVERSHOOT) + 0.5:
                limit = f", against a limit of {number(min(stated))}%" if stated else ""
                self.cautions.append(
                    f"A step in the set point of {output} overshoots by {overshoot:.0f}%{limit}."
                )
            if (left := response.steady_state_error[output]) > _OFFSET:
                self.cautions.append(
                    f"A step in the set point of {output} still has an error of {left:.0%} after "
                    f"{ended_at(response)} {self._unit}."
                )
        for valve, travel in response.total_variation.items():
            figures["valve_travel"][valve] = max(travel, figures["valve_travel"].get(valve, 0))
            move = np.abs(response.curves.inputs[valve].values).max()
            if _RINGING * move < travel < math.inf:
                self.cautions.append(
                    f"After a step in the set point of {name}, {valve} rings: it travels "
                    f"{travel / move:.0f} times its largest move."
                )
        # A valve that ends where it began, as before an integrator, has no move to compare with.
        kick = min(response.input_overshoot.values())
        if _KICK < kick < math.inf and _growth(self._problem) < 0:
            self.cautions.append(
                f"A step in the set point of {name} kicks the valve {number(kick, 2)} times as far "
                "as it must go in the end."
            )

    def _load_step(self, name: str, step: str, response: Response) -> None:
        self.figures["load_settling_time"][name] = max(response.settling_time.values())
        known = [
            key for key, speed in self._result.speed.items() if speed.offset or speed.long_tail
        ]
        for output, left in response.steady_state_error.items():
            if output not in known and left > _OFFSET * response.peak_error[output]:
                self.cautions.append(
                    f"After {step}, {output} is still off by "
                    f"{left / response.peak_error[output]:.0%} of its largest error at "
                    f"{ended_at(response)} {self._unit}."
                )

    def _real_valves(self, tests: StepTests) -> None:
        if limited := tests.with_limits():
            loads, response = limited
            sizes = ", ".join(f"{number(abs(size), 2)} at {name}" for name, size in loads.items())
            step = f"a load step of {sizes}, within the actuators' limits"
            settles = _settles(self.figures["load_settling_time"])
            if response.diverged:
                self.cautions.append(f"The loop is lost after {step}.")
            elif self._ran(step, response) and settles and not _settles(response.settling_time):
                self.cautions.append(f"The loop does not settle after {step}.")
        if not (played := tests.with_play()):
            return
        cycles, response = played
        flawed = {name: valve for name, valve in self._valves.items() if valve.has_play}
        flaw = "stiction" if any(valve.stiction for valve in flawed.values()) else "backlash"
        cause = f"the {flaw} of {', '.join(flawed)}"
        if not self._ran(f"a load step with {cause}", response):
            return
        if not cycles:
            self.remarks.append(f"With {cause}, a load step left no limit cycle.")
            return
        self.figures |= {"limit_cycles": cycles, "valve_curves": response.curves}
        swings = "; ".join(
            f"{name} by ±{number(cycle.amplitude, 2)}, every {number(cycle.period, 2)} {self._unit}"
            for name, cycle in cycles.items()
        )
        self.cautions.append(
            f"Expect a limit cycle from {cause}: it swings {swings}. Repair the valve; detuning "
            "mostly slows such a cycle."
        )


class _GridLoop:
    """A loop's frequency response on a fine grid, with the lags of its actuators."""

    def __init__(
        self, problem: Problem, controller: Controller, valves: Mapping[str, Actuator]
    ) -> None:
        self._plant, self._controller = problem.design_plant, controller
        self._omega = problem.with_band(ALL_FREQUENCIES).grid(controller, per_decade=_PER_DECADE)
        lags = np.array([valves.get(name, Actuator()).lag for name in self._plant.inputs])
        with np.errstate(all="ignore"):
            plant = problem.peaks["S"].generalized_plant(controller.dt).on_grid(self._omega).plant
            plant = plant / (1 + 1j * lags[:, None] * self._omega)
            feedback = controller.response(self._omega).feedback
            self._at_outputs, self._at_inputs = sensitivities(plant, feedback)
            self._effort = product(feedback, self._at_outputs)

    def peaks(self) -> dict[str, float]:
        """Return the peak of each diagonal element of S, by where the loop is broken."""
        places = {f"at {n}": self._at_inputs[k, k] for k, n in enumerate(self._plant.inputs)}
        if self._effort.shape[:2] != (1, 1):
            for k, name in enumerate(self._plant.outputs):
                places[f"at the measurement of {name}"] = self._at_outputs[k, k]
        return {place: _largest(np.abs(values)) for place, values in places.items()}

    def noise(self, sizes: Mapping[str, float]) -> dict[str, float]:
        """Return, by input, the peak of its gain from measurements with noise of these sizes."""
        scales = np.array([sizes.get(name, 0.0) for name in self._plant.outputs])
        gains = np.linalg.norm(self._effort * scales[:, None], axis=1)
        return dict(zip(self._plant.inputs, map(_largest, gains), strict=True))


def _largest(values: RealArray) -> float:
    return float(values[np.isfinite(values)].max(initial=0.0))


def _settles(times: Mapping[str, float]) -> bool:
    return math.inf not in times.values()


def _on_peak(place: str, peak: float) -> str:
    if peak == math.inf:
        return f"It is unstable {place}."
    return f"The peak of S is {number(peak, 3)} {place}, which leaves little margin."


def _growth(problem: Problem) -> int:
    """Return 1 if the plant runs away by itself, 0 if it integrates or rings on, and else -1."""
    poles = problem.design_plant.loop.poles()
    rates = np.abs(poles) - 1 if problem.dt else poles.real
    rounding = 1e-7 * np.abs(poles).max(initial=0.0)
    return int((rates > rounding).any()) - int((rates < -rounding).all())


def _valves(setup: Setup) -> dict[str, Actuator]:
    """Return the study's actuators, with their ranges as changes from the operating point."""
    plant, valves = setup.problem.design_plant, {}
    for name, table in by_known_name(setup.table.actuators, plant.inputs, "input").items():
        rest = plant.nonlinear.v0[plant.inputs.index(name)] if plant.nonlinear else 0.0
        valve = table.actuator()
        valves[name] = replace(valve, min=valve.min - rest, max=valve.max - rest)
    return valves
