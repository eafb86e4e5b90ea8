"""One experiment of a study, ready to run for any controller."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from robustdesign.analysis import LoopAnalysis, random_plants, worst_plant
from robustdesign.common.budget import out_of_time
from robustdesign.common.errors import InputError, at
from robustdesign.common.names import find_name, match_name
from robustdesign.controllers import ControllerFamily
from robustdesign.loop.problem import Problem
from robustdesign.loop.stability.result import STABLE
from robustdesign.loop.user_interconnection import UserInterconnection
from robustdesign.plants.plant import Plant
from robustdesign.simulation.comparison import compared
from robustdesign.simulation.experiment import Experiment
from robustdesign.simulation.generalized import GeneralizedProcess
from robustdesign.simulation.loop_diagram import Control, near_rest, sample_time_of
from robustdesign.simulation.plan import Actuator, Plan, Signal
from robustdesign.simulation.process import Process
from robustdesign.simulation.response import Curves, RandomRuns, Response, Spread

_DRAWN_SAMPLES = 20
QUICK_SAMPLES = 50_000


class Scenario:
    """A plan with every name resolved.

    Parameters
    ----------
    plan : Plan
    problem : Problem
        The study's plant and its uncertainty.
    plants : mapping of Plant, optional
        The other plants that the plan may name.

    Attributes
    ----------
    needs_analysis : bool
        Whether `run` needs the analysis of the loop, to find the worst plant in it.
    """

    def __init__(
        self,
        plan: Plan,
        problem: Problem,
        plants: Mapping[str, Plant] | None = None,
    ) -> None:
        self.plan, self._problem = plan, problem
        plants = plants or {}
        with at("plant"):
            name = find_name(plan.plant, dict.fromkeys(["nominal", "worst", *plants]), "plant")
        self.needs_analysis = name == "worst" and name not in plants
        self._is_nominal = name == "nominal" and name not in plants
        self._check_uncertainty()
        self._worst_of = self._find_worst_of()
        process = _stated_process(plan, problem, plants, name)
        self._process = process.with_actuators(plan.actuators)
        if process.plant.dt:
            sample_time_of(process, process.plant.dt, plan.duration)
        if self.needs_analysis:
            self._process = self._process.linearized("worst case")
        self._experiment = Experiment(plan, self._process)
        self._reference: tuple[str, ControllerFamily] | None = None

    def __repr__(self) -> str:
        return f"Scenario(duration={self.plan.duration:g}, plant={self._process.description!r})"

    def bind(self, structures: Mapping[str, ControllerFamily]) -> None:
        """Check the scenario against the study's controllers, and make J_M a quantity."""
        for name, structure in structures.items():
            try:
                sample_time_of(self._process, structure.dt, self.plan.duration)
            except InputError as error:
                raise InputError(f"with the controller {name}, {error.cause}") from None
        if self.plan.reference is not None:
            with at("reference"):
                name = find_name(self.plan.reference, structures, "controller")
            self._reference = name, structures[name]

    def quantities(self) -> list[tuple[str, ...]]:
        """Return the keys that lead to each number of a response that can be tuned."""
        names = self._experiment.scoring.names(self._process)
        paths: list[tuple[str, ...]] = [(key, name) for key in names for name in names[key]]
        if self.plan.samples:
            # Random plants are linear models, which lack a nonlinear one's monitored outputs.
            lost = self._process.monitored if self._process.model else ()
            drawn = [path for path in paths if path[1] not in lost]
            paths += [("samples", *path, part) for path in drawn for part in Spread.model_fields]
        if self._reference and not self.needs_analysis:
            paths.append(("jm",))
        return paths

    def run(
        self,
        structure: ControllerFamily,
        values: Mapping[str, float],
        analysis: LoopAnalysis | None = None,
        curves: bool = True,
    ) -> Response:
        """Simulate one controller.

        Parameters
        ----------
        structure, values
            The controller.
        analysis : LoopAnalysis, optional
            Of the nominal loop. Without it, stability is checked here.
        curves : bool
            Whether to keep the signals. Without them, as in tuning, a bound scenario also
            compares the run with the reference controller at its stated values.
        """
        response = self._run(structure, values, analysis, curves)
        if self._reference and not (curves or self.needs_analysis) and self._reference_run:
            return self._compared(response, self._reference_run, self._reference[0])
        return response

    def compare(self, responses: Mapping[str, Response]) -> dict[str, Response]:
        """Add the ratios to the reference controller and J_M, if the plan names a reference."""
        name = self.plan.reference and match_name(self.plan.reference, responses)
        if not name:
            return dict(responses)
        return {key: self._compared(run, responses[name], name) for key, run in responses.items()}

    def _run(
        self,
        structure: ControllerFamily,
        values: Mapping[str, float],
        analysis: LoopAnalysis | None,
        curves: bool,
    ) -> Response:
        process, antiwindup = self._process, self.plan.antiwindup
        controller = structure.build(values)
        tracks = antiwindup and any(actuator.limited for actuator in process.actuators)
        tracking = structure.antiwindup(values) if tracks else None
        control = Control(controller, structure.dt, tracking, antiwindup)
        sample_time_of(process, structure.dt, self.plan.duration)
        # What the analysis has found holds as long as nothing that it left out is in the loop.
        analysed = analysis if not self._departs_from_analysis() else None
        robust = bool(analysed and analysed.robustly_stable)
        if self.needs_analysis:
            if analysis is None:
                raise InputError("a scenario on the worst plant needs the analysis of the loop")
            if not analysis.stable:
                cause = "there is no worst plant, since the nominal loop is not stable"
                return self._experiment.failed(process, cause, diverged=analysis.stable is False)
            process = self._worst(analysis)
            known = robust
        elif self._is_nominal and not self._departs_from_analysis():
            known = bool(analysis.stable if analysis else structure.stabilizes(values))
        else:
            known = False
        verdict = STABLE if known else process.stability(near_rest(controller, process))
        response = self._experiment.run(process, control, verdict, curves, sample=False)
        if self.plan.samples:
            samples = self._run_samples(control, robust, curves)
            response = response.model_copy(update={"samples": samples})
        return response

    def _departs_from_analysis(self) -> bool:
        lags = any(actuator.lag for actuator in self._process.actuators)
        return lags or self._process.fitted or bool(self.plan.input_gains or self.plan.parameters)

    def _worst(self, analysis: LoopAnalysis) -> Process:
        """Take the plant of the largest RP, or that of RS where some plant destabilises."""
        key = self._worst_of
        if key is None and analysis.rp and analysis.robustly_stable is not False:
            key = max(analysis.rp, key=lambda name: analysis.rp[name].lower)
        figure = analysis.rp.get(key or "", analysis.rs)
        assert figure is not None
        label = f"worst case of {f'RP {key}' if key in analysis.rp else 'RS'}"
        if self._problem.plant.nonlinear:
            label += ", linearised"
        return self._process.perturbed(worst_plant(self._problem, figure), label)

    @cached_property
    def _random(self) -> list[Process]:
        systems = random_plants(self._problem, self.plan.samples, self.plan.seed)
        return [self._process.perturbed(system, "random") for system in systems]

    def _run_samples(self, control: Control, robust: bool, curves: bool) -> RandomRuns:
        runs: list[Response] = []
        drawn: list[Curves] = []
        for process in self._random:
            if runs and out_of_time():
                break
            verdict = STABLE if robust else process.stability(control.controller)
            wanted = curves and len(drawn) < _DRAWN_SAMPLES
            runs.append(self._experiment.run(process, control, verdict, wanted, sample=True))
            if runs[-1].valid and runs[-1].curves:
                drawn.append(runs[-1].curves)
        spreads: dict[str, Any] = {
            key: {name: _spread([getattr(run, key)[name] for run in runs]) for name in names}
            for key, names in self._experiment.scoring.names(self._random[0]).items()
        }
        failed = sum(not run.valid for run in runs)
        return RandomRuns(
            count=len(runs), seed=self.plan.seed, diverged=failed, curves=drawn, **spreads
        )

    @cached_property
    def _reference_run(self) -> Response | None:
        assert self._reference is not None
        structure = self._reference[1]
        try:
            return self._run(structure, structure.values(), None, curves=False)
        except InputError:  # The reference has no values until it is tuned itself.
            return None

    def _compared(self, response: Response, reference: Response, name: str) -> Response:
        sources = self._experiment.sources
        moved = [self._process.outputs[k] for group, k in sources if group == "setpoints"]
        return compared(response, reference, name, moved, self.plan.effort_weight)

    def _check_uncertainty(self) -> None:
        plan = self.plan
        if (self.needs_analysis or plan.samples) and not self._problem.has_uncertainty:
            raise InputError(
                "needs an uncertainty; add one under [uncertainty]",
                "plant" if self.needs_analysis else "samples",
            )
        if plan.samples and (plan.parameters or not (self._is_nominal or self.needs_analysis)):
            raise InputError(
                "random plants are drawn around the nominal one; leave out plant and parameters",
                "samples",
            )
        if self.needs_analysis and plan.parameters:
            raise InputError("the worst plant has its own values; leave this key out", "parameters")

    def _find_worst_of(self) -> str | None:
        if self.plan.worst_of is None:
            return None
        with at("worst_of"):
            if not (self.needs_analysis or self._is_nominal):
                raise InputError("applies only to the nominal and the worst plant")
            return find_name(self.plan.worst_of, [*self._problem.performance_names, "rs"], "figure")


def linear_steps(
    problem: Problem,
    group: str,
    sizes: Mapping[str, float],
    actuators: Mapping[str, Actuator],
    duration: float,
    dt: float,
    rough: bool = False,
) -> Scenario:
    """Return steps of some "setpoints", "inputs" or "disturbances", on the linear model.

    For a controller with sample time `dt`, the run is cut to a number of samples that is quick.
    """
    steps: dict[str, Any] = {group: {name: [Signal(step=size)] for name, size in sizes.items()}}
    plan = Plan(
        duration=min(duration, QUICK_SAMPLES * dt or duration),
        actuators=actuators,
        rough=rough,
        **steps,
    )
    return Scenario(plan, problem.with_plant(replace(problem.plant, nonlinear=None)))


def _stated_process(
    plan: Plan, problem: Problem, plants: Mapping[str, Plant], name: str
) -> Process:
    """Return the plant of this name, with the parameters and input gains that the plan states."""
    words = [name, *(f"{key} = {value:g}" for key, value in plan.parameters.items())]
    if plan.input_gains:
        words.append("input gains " + " and ".join(f"{gain:g}" for gain in plan.input_gains))
    description = ", ".join(words[len(words) > 1 and name == "nominal" :])
    process: Process
    if isinstance(problem, UserInterconnection):
        with at("plant"):
            member = problem.members([name])[-1] if name in plants else problem
        with at("parameters"):
            system = member.perturbed(plan.parameters, {})
        process = GeneralizedProcess.around(problem, system, description)
    else:
        plant = plants.get(name, problem.plant)
        with at("parameters"):
            plant = plant.with_parameters(plan.parameters) if plan.parameters else plant
        with at("plant"):
            process = Process.of(plant, problem.plant, description)
    if not plan.input_gains:
        return process
    if len(plan.input_gains) not in (1, len(process.inputs)):
        raise InputError(
            f"expected one gain, or one for each of {', '.join(process.inputs)}", "input_gains"
        )
    return replace(process, gains=process.gains * plan.input_gains)


def _spread(values: list[float]) -> Spread:
    return Spread(min=min(values), median=float(np.median(values)), max=max(values))
