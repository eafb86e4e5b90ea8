"""Speed of a scenario against python-control, at equal accuracy.

Run ``python benchmarks/simulation.py`` on a quiet machine. Each figure is a ratio of two times
taken in this run. It exits with 1 if a target is missed.

Both sides start from a plant that is ready and the controller's gains, and end with the IAE of
each output. The peer gets the cheapest of its settings that is as accurate as we are; if none is,
its finest one shows the least that it would take. Its cheapest setting within 0.1% is shown too.
Errors are measured against far finer runs that use none of our solvers.
"""

import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import control
import numpy as np
from threadpoolctl import threadpool_limits

from robustdesign.analysis import LoopAnalysis
from robustdesign.common.arrays import RealArray
from robustdesign.controllers import FAMILIES
from robustdesign.simulation import Scenario
from robustdesign.study.format.plant import PlantTable, build_plant
from robustdesign.study.format.robustness import build_problem
from robustdesign.study.format.scenarios import ScenarioTable

TARGET = 10.0
# As in `robustdesign analyze`, stability is known by then; the peer does not check it either.
STABLE = LoopAnalysis(stable=True, reason="stable")

# Wood and Berry (1973): gain, lag and delay of each element; then kp and ti of each loop.
WOOD_BERRY = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
WOOD_BERRY_PI = [(0.375, 8.29), (-0.075, 23.6)]
WOOD_BERRY_DURATION = 200.0

# The linear PID'12 boiler under its second reference controller, run continuously.
BOILER = [
    ["0.308/(28.96s+1)", "-0.159/(183.7s+1)"],
    ["-0.0055872(1-166.9s)/(s(26.38s+1))", "0.010645/s"],
]
BOILER_PI = [(5.0, 25.0), (2.5, 25.0)]
BOILER_DURATION, PRESSURE_STEP, TRACKING_TIME = 1200.0, 5.0, 25.0
LOW, HIGH, RATE = -20.0, 20.0, 1.0

Simulator = Callable[[], RealArray]


class Timed(NamedTuple):
    """The time of one run, and its largest relative error in IAE."""

    settings: str
    seconds: float
    error: float


def timed(settings: str, simulate: Simulator, exact: RealArray) -> Timed:
    """Take the least time of as many runs as fit in 0.2 s, after one to warm up."""
    error, times = float(np.abs(simulate() / exact - 1).max()), []
    while sum(times) < 0.2 and len(times) < 200:
        start = time.process_time()
        simulate()
        times.append(time.process_time() - start)
    return Timed(settings, min(times), error)


def ours(plant: Any, loops: list[tuple[float, float]], **table: Any) -> Simulator:
    """Return our simulation of PI loops on `plant`."""
    problem = build_problem(build_plant(PlantTable.read({"G": plant})))
    kind = FAMILIES["pid"]
    values = {
        f"{name}{k + 1}": value
        for k, loop in enumerate(loops)
        for name, value in zip(("kp", "ti"), loop, strict=True)
    }
    keys = {"type": "pid", "pairing": [1, 2], "tracking_time": TRACKING_TIME, "parameters": values}
    structure = kind(kind.table_type.read(keys), problem.plant)
    scenario = Scenario(ScenarioTable.read(table).plan({}, problem.plant.inputs), problem)
    return lambda: np.array([*scenario.run(structure, values, STABLE, curves=False).iae.values()])


def pi_loops(loops: list[tuple[float, float]]) -> control.StateSpace:
    """Return the diagonal PI controller."""
    kp, ti = np.transpose(loops)
    return control.ss(np.zeros((2, 2)), np.eye(2), np.diag(kp / ti), np.diag(kp))


def with_pade(order: int) -> control.StateSpace:
    """Return the Wood-Berry column with Padé approximations of its delays."""
    elements = [
        control.ss(control.tf(gain, [lag, 1])) * control.ss(control.tf(*control.pade(delay, order)))
        for row in WOOD_BERRY
        for gain, lag, delay in row
    ]
    return np.kron(np.eye(2), np.ones(2)) * control.append(*elements) * np.tile(np.eye(2), (2, 1))


def forced(plant: control.StateSpace, points: int) -> RealArray:
    """Return the IAE after a unit step in the first set point, by `forced_response`."""
    t = np.linspace(0, WOOD_BERRY_DURATION, points + 1)
    setpoints = np.outer([1.0, 0.0], np.ones(len(t)))
    loop = control.feedback(plant * pi_loops(WOOD_BERRY_PI), np.eye(2))
    return np.trapezoid(np.abs(setpoints - control.forced_response(loop, t, setpoints).outputs), t)


def limited(plant: control.StateSpace, valve_lag: float, tolerance: float) -> RealArray:
    """Return the IAE after a pressure step, by `input_output_response` on one function.

    An ODE solver needs the rate limit as a fast lag whose slope is clipped.
    """
    a, b, c, n = plant.A, plant.B, plant.C, plant.nstates
    kp, ti = np.transpose(BOILER_PI)

    def update(t: float, x: RealArray, r: RealArray, params: Any) -> RealArray:
        error, valve = r - c @ x[:n], x[n + 2 :]
        command = kp * error + x[n : n + 2]
        speed = np.clip((np.clip(command, LOW, HIGH) - valve) / valve_lag, -RATE, RATE)
        integrand = kp / ti * error + (valve - command) / TRACKING_TIME
        return np.concatenate([a @ x[:n] + b @ valve, integrand, speed])

    loop = control.nlsys(
        update, lambda t, x, r, _: r - c @ x[:n], states=n + 4, inputs=2, outputs=2
    )
    t = np.linspace(0, BOILER_DURATION, int(10 / tolerance**0.4))
    errors = control.input_output_response(
        loop,
        t,
        np.outer([PRESSURE_STEP, 0.0], np.ones(len(t))),
        solve_ivp_method="LSODA",
        solve_ivp_kwargs={"rtol": tolerance, "atol": tolerance},
    ).outputs
    return np.trapezoid(np.abs(errors), t)


def report(name: str, own: Simulator, peers: Iterable[tuple[str, Simulator]], exact: Any) -> bool:
    """Print one comparison, and return whether it meets the target."""
    mine = timed("", own, exact)
    runs = [timed(settings, peer, exact) for settings, peer in peers]

    def cheapest(error: float) -> Timed:
        enough = [run for run in runs if run.error <= error]
        return min(enough, key=lambda run: run.seconds, default=runs[-1])

    equal, promised = cheapest(mine.error), cheapest(1e-3)
    met = equal.seconds >= TARGET * mine.seconds
    print(f"{name}\n  {'robustdesign':58}{1e3 * mine.seconds:8.2f} ms  error {mine.error:.0e}")
    for label, run, verdict in (
        (
            "equal accuracy" if equal.error <= mine.error else "still less accurate",
            equal,
            f"target {TARGET:g}: {'met' if met else 'missed'}",
        ),
        ("within 0.1%", promised, "no target"),
    ):
        print(
            f"  {f'peer, {label} ({run.settings})':58}{1e3 * run.seconds:8.2f} ms  "
            f"error {run.error:.0e}  ratio {run.seconds / mine.seconds:6.1f}  {verdict}"
        )
    return met


def wood_berry() -> bool:
    """Compare exact delays with Padé approximations."""
    plant = [[f"{k}exp(-{delay}s)/({lag}s+1)" for k, lag, delay in row] for row in WOOD_BERRY]
    own = ours(plant, WOOD_BERRY_PI, duration=WOOD_BERRY_DURATION, setpoints={"y1": 1})
    peers = [
        (f"Padé {order}, {points} points", partial(forced, with_pade(order), points))
        for order in (4, 8, 16, 24, 32)
        for points in (250, 1000, 4000, 16000)
    ]
    return report("Wood-Berry column, two PI loops", own, peers, method_of_steps())


def method_of_steps() -> RealArray:
    """Return the Wood-Berry IAE with exact delays: a fine sampled loop, extrapolated twice."""
    gain, lag, delay = np.moveaxis(np.array(WOOD_BERRY), 2, 0)
    kp, ti = np.transpose(WOOD_BERRY_PI)

    def sampled(h: float) -> RealArray:
        count, late, decay = round(WOOD_BERRY_DURATION / h), np.rint(delay / h), np.exp(-h / lag)
        inputs, states = np.zeros((2 * count, 2)), np.zeros((2, 2))
        integral, total = np.zeros((2, 2))
        for k in range(count):
            error = [1.0, 0.0] - states.sum(axis=1)
            inputs[k] = kp * (error + integral / ti)
            integral, total = integral + h * error, total + h * np.abs(error)
            states = decay * states + (1 - decay) * gain * inputs[k - late.astype(int), [0, 1]]
        return total

    return (sampled(1 / 100) - 6 * sampled(1 / 200) + 8 * sampled(1 / 400)) / 3


def boiler() -> bool:
    """Compare on range and rate limits with anti-windup."""
    limits = {name: {"min": LOW, "max": HIGH, "rate": RATE} for name in ("u1", "u2")}
    table = {"duration": BOILER_DURATION, "setpoints": {"y1": PRESSURE_STEP}, "actuators": limits}
    plant = build_plant(PlantTable.read({"G": BOILER})).system.to_control()
    peers = [
        (f"lag {lag:g}, tolerance {tolerance:g}", partial(limited, plant, lag, tolerance))
        for lag in (1e-2, 1e-3, 1e-4)
        for tolerance in (1e-5, 1e-6, 1e-7, 1e-8)
    ]
    exact = 2 * limited(plant, 1e-3, 1e-10) - limited(plant, 2e-3, 1e-10)
    return report("PID'12 boiler with limits", ours(BOILER, BOILER_PI, **table), peers, exact)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(0 if all([wood_berry(), boiler()]) else 1)
