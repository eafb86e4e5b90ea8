"""Speed of tuning: against differential evolution, on two cores, and as the problem grows.

Run ``python benchmarks/tuning.py`` on a quiet machine; it needs slycot (the ``benchmark`` extra)
and takes about 20 minutes. Name parts to run only those.
"""

import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import evolution
import numpy as np
import psutil
import tomlkit
from targets import Row, run_parts, seconds

import robustdesign as rd

STUDIES = Path(__file__).parents[1] / "studies"
SEEDS = range(5)
NEAR = 1.005
SPEEDUP = 50
# The baseline is stopped at this multiple of our time, so a ratio that reaches it is a lower bound.
CAP = 100
BEST_KNOWN = {
    "boiler_imc": {"imc_r": 0.900, "imc_d": 0.602, "imc_rd": 1.276},
    "boiler_imc_variants": {"type2_d": 0.609, "type2_rd": 1.316},
    "wood_berry": {"pi": 0.8833 * 1.002},
    "distillation": {"imc": 3.290 * 1.002, "pi_relaxed": 1.505 * 1.002, "pid": 1.298 * 1.002},
    "wood_berry_integral": {"full": 2.25 * 1.002, "diagonal": 12.79 * 1.002},
}


def from_nothing(name: str, controller: str) -> rd.Study:
    """Return one controller of a bundled study, with no starting values and no scenarios."""
    tables = tomllib.loads((STUDIES / f"{name}.toml").read_text("utf-8"))
    table = tables["controllers"][controller] | {"published": {}}
    for parameter in table.get("parameters", {}).values():
        if isinstance(parameter, dict):
            parameter.pop("value", None)
    return rd.Study(**tables | {"controllers": {controller: table}, "scenarios": {}})


def time_to_reach(study: rd.Study, goal: float, seed: int) -> float:
    """Return the seconds until the search, on one core, has checked a value at or below `goal`."""
    begin, times = time.perf_counter(), [np.inf]

    def watch(name: str, done: int, total: int, best: float | None) -> None:
        if best is not None and best <= goal:
            times.append(time.perf_counter() - begin)

    rd.tune(study, seed=seed, jobs=1, progress=watch)
    return min(times)


def baseline() -> Iterator[Row]:
    """Compare the time to come within 0.5% of the best RP. Ours is the median over five seeds."""
    for name, controller, best, problem in (
        ("boiler_imc", "imc_r", 0.8980, evolution.boiler()),
        ("wood_berry", "pi", 0.8833, evolution.wood_berry()),
    ):
        study = from_nothing(name, controller)
        rd.tune(study, trials=5, jobs=1)
        own = float(np.median([time_to_reach(study, NEAR * best, seed) for seed in SEEDS]))
        peer, reached = evolution.evolve(problem, NEAR * best, CAP * own)
        ending = "reached" if reached <= NEAR * best else "was stopped at"
        note = f"{own:.2f} s; the baseline {ending} {reached:.4f} after {peer:.0f} s"
        yield Row(f"{name}: times faster than evolution", peer / own, SPEEDUP, note=note)


def command(*arguments: object) -> tuple[float, float]:
    """Run ``robustdesign tune``; return its seconds, and the peak MB of its processes together."""
    with tempfile.TemporaryDirectory() as folder:
        begin, peak = time.perf_counter(), 0
        words = [sys.executable, "-m", "robustdesign", "tune", *map(str, arguments)]
        process = psutil.Popen(
            [*words, "--out", folder], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            try:
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.1)
        if process.returncode:
            raise RuntimeError(f"tune {arguments} ended with {process.returncode}")
        return time.perf_counter() - begin, peak / 1e6


def whole() -> Iterator[Row]:
    """Time the whole command for the boiler's three controllers, in AB13MD sweeps."""
    sweep = evolution.boiler().sweep(np.log([82.28, 72.76, 195.10, 40.37]))
    unit = seconds(lambda: evolution.peak(sweep), 5)
    own, memory = min(command("boiler_imc") for _ in range(2))
    note = f"{own:.1f} s on {os.cpu_count()} cores; a sweep takes {unit:.2f} s"
    yield Row("tune boiler_imc: AB13MD sweeps of 201 points", own / unit, most=60, note=note)
    yield Row("  MB, all processes", memory, most=1000)


def jobs() -> Iterator[Row]:
    """Measure the gain from a second process on a long search."""
    study = from_nothing("wood_berry", "pid")
    one, two = (seconds(lambda j=j: rd.tune(study, trials=1500, jobs=j), 1) for j in (1, 2))
    yield Row(
        "Wood-Berry PID, 1,500 trials: two jobs over one", one / two, 1.6, note=f"{one:.0f} s"
    )


def large_study(size: int) -> dict[str, Any]:
    """Return decentralised PI on a seeded plant of lags, each with a dead time of its own."""
    rng = np.random.default_rng(size)
    gains = np.eye(size) * rng.uniform(1, 2, size) + rng.normal(0, 0.3 / size**0.5, (size, size))
    plant = [
        [f"{k:.3f} exp(-{rng.uniform(1, 4):.2f}s)/({rng.uniform(8, 25):.1f}s + 1)" for k in row]
        for row in gains
    ]
    return {
        "plant": {"G": plant},
        "uncertainty": {"input": {"weight": "(s + 0.2)/(0.5s + 1)"}},
        "performance": {"tracking": {"weight": "(s/2 + 0.02)/s"}},
        "controllers": {"pi": {"type": "pid", "terms": "PI"}},
    }


def growth() -> Iterator[Row]:
    """Time the whole command as the plant grows."""
    with tempfile.TemporaryDirectory() as folder:
        for size in (2, 4, 6, 10):
            path = Path(folder, "plant.toml")
            path.write_text(tomlkit.dumps(large_study(size)), encoding="utf-8")
            own, memory = command(path)
            yield Row(f"PI on a {size}x{size} plant with delays: seconds", own, most=600)
            yield Row("  MB, all processes", memory, most=2000)


def process_seconds(tables: dict[str, Any]) -> tuple[float, float]:
    """Return the CPU seconds of a whole `tune` on one core, and the goal that it reaches."""
    begin = time.process_time()
    (result,) = rd.tune(rd.Study(**tables), jobs=1).controllers.values()
    return time.process_time() - begin, result.tuning.value


def plant_set(count: int) -> dict[str, Any]:
    """Return PID on seeded plants of second order with a dead time, spread by 30%."""
    spreads = np.random.default_rng(0).uniform(0.7, 1.3, (count, 3))
    plants = [
        {"G": f"{k:.3f} exp(-{delay:.3f}s)/(({10 * lag:.3f}s + 1)(2s + 1))"}
        for k, delay, lag in spreads
    ]
    others = {f"p{k}": plant for k, plant in enumerate(plants[1:], 2)}
    return {
        "plant": plants[0],
        "plants": others,
        "uncertainty": {"input": {"weight": "(s + 0.1)/(0.5s + 1)"}},
        "performance": {"tracking": {"weight": "(s/2 + 0.05)/s"}},
        "controllers": {"pid": {"type": "pid", "terms": "PID", "plants": list(others)}},
    }


def plants() -> Iterator[Row]:
    """Time a set of plants against one."""
    rd.tune(rd.Study(**plant_set(1)), trials=5, jobs=1)
    one, _ = process_seconds(plant_set(1))
    for count in (3, 10, 30):
        own, value = process_seconds(plant_set(count))
        note = f"{own:.1f} s against {one:.1f} s; RP {value:.4f}"
        yield Row(f"PID on {count} plants: time over one plant's", own / one, most=count, note=note)


def shell_fractionator(with_parameters: bool) -> dict[str, Any]:
    """Return PI on the column of Prett and Morari (1987), with gain errors or an input weight."""
    gains = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.90], [4.38, 4.42, 7.20]]
    errors = [[2.11, 0.39, 0.59], [3.29, 0.57, 0.89], [3.11, 0.73, 1.33]]
    delays = [[27, 28, 27], [18, 14, 15], [20, 22, 0]]
    lags = [[50, 60, 50], [50, 60, 40], [33, 44, 19]]
    plant = [
        [
            f"({gain}{f' + {error} e{j}' * with_parameters}) exp(-{delay}s)/({lag}s + 1)"
            for j, (gain, error, delay, lag) in enumerate(zip(*row, strict=True))
        ]
        for row in zip(gains, errors, delays, lags, strict=True)
    ]
    ranges = {"parameters": {f"e{j}": {"min": -1, "max": 1} for j in range(3)}}
    return {
        "plant": {"G": plant},
        "uncertainty": ranges if with_parameters else {"input": {"weight": "(s + 0.2)/(0.5s + 1)"}},
        "performance": {"tracking": {"weight": "(s/2 + 0.005)/s"}},
        "controllers": {"pi": {"type": "pid", "terms": "PI"}},
    }


def parameters() -> Iterator[Row]:
    """Time real parameters against a complex weight in their place."""
    rd.tune(rd.Study(**shell_fractionator(True)), trials=3, jobs=1)
    (weight, _), (own, value) = (process_seconds(shell_fractionator(k)) for k in (False, True))
    note = f"{own:.1f} s against {weight:.1f} s; RP {value:.4f}"
    yield Row("Shell fractionator: parameters over a weight", own / weight, most=5, note=note)


def large_plant(states: int, flexible: bool) -> dict[str, Any]:
    """Return PI on a heated rod in so many cells, or on a lag with lightly damped modes."""
    import control
    from scipy.linalg import block_diag

    rate, unit = states**2 / 100, np.eye(states)
    a = rate * (np.eye(states, k=1) + np.eye(states, k=-1) - 2 * unit)
    b, c = rate * unit[:, :1], unit[[states // 5]]
    if flexible:
        rng, speeds = np.random.default_rng(0), np.geomspace(1, 300, (states - 2) // 2)
        lags = np.diag(-0.1 * 10.0 ** np.arange(states - 2 * len(speeds)))
        a = block_diag(*(w * np.array([[-0.02, 1], [-1, -0.02]]) for w in speeds), lags)
        sizes = np.repeat(0.05 / len(speeds) ** 0.25, 2 * len(speeds))
        b, c = (
            np.append(sizes * rng.normal(size=len(sizes)), 0.3 * np.ones(len(lags))) for _ in "bc"
        )
        turn = np.linalg.qr(rng.normal(size=a.shape))[0]
        a, b, c = turn @ a @ turn.T, turn @ b[:, None], c[None] @ turn.T
    return {
        "plant": {"G": control.ss(a, b, c, 0)},
        "uncertainty": {"input": {"weight": "(s + 0.2)/(0.5s + 1)"}},
        "performance": {"tracking": {"weight": "(s/2 + 0.05)/s"}},
        "controllers": {"pi": {"type": "pid", "terms": "PI"}},
    }


def states() -> Iterator[Row]:
    """Time a plant of 350 states against one of 35, from the matrices to the proved figures."""
    rd.tune(rd.Study(**large_plant(10, False)), trials=3, jobs=1)
    for flexible, name in ((False, "heated rod"), (True, "flexible structure")):
        times = []
        for count in (35, 350):
            begin = time.process_time()
            rd.tune(rd.Study(**large_plant(count, flexible)), jobs=1)
            times.append(time.process_time() - begin)
        note = f"{times[1]:.1f} s against {times[0]:.1f} s"
        yield Row(f"PI on a {name}: 350 states over 35", times[1] / times[0], most=10, note=note)
    # Windows gives the peak itself; elsewhere only `resource` knows it.
    peak = getattr(psutil.Process().memory_info(), "peak_wset", None)
    if peak is None:
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )
    yield Row("peak memory of this process, in GB", peak / 1e9, most=2)


def seeds() -> Iterator[Row]:
    """Check the best known figures from five seeds and no starting values."""
    for name, controllers in BEST_KNOWN.items():
        for controller, best in controllers.items():
            study = from_nothing(name, controller)
            values = [rd.tune(study, seed=seed)[controller].tuning.value for seed in SEEDS]
            note = f"{min(values):.5g} to {max(values):.5g}"
            yield Row(f"{name}, {controller}: worst seed", max(values), most=best, note=note)


if __name__ == "__main__":
    parts = {"baseline": baseline, "whole": whole, "jobs": jobs, "growth": growth, "seeds": seeds}
    parts |= {"plants": plants, "parameters": parameters, "states": states}
    sys.exit(run_parts(parts, __doc__))
