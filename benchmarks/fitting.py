"""From simulated bump tests to tuned loops, judged on the true plants.

    python benchmarks/fitting.py loops               # 200 tests
    SEEDS=20:40 python benchmarks/fitting.py loops   # a slice of them
    python benchmarks/fitting.py rows                # time and memory against a record's length

No plant is of a fitted form: each has three or more lags. Every record has coloured noise, a drift
and quantisation. The study that `fit` writes is tuned as it stands, less its scenarios. The loop on
the true plant is then judged by code that shares nothing with the package.
"""

import os
import re
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal
from targets import Row, run_parts

import robustdesign as rd

KINDS = ("lags", "equal lags", "lag dominant", "delay dominant", "inverse", "integrating", "damped")
TESTS = ("step", "up and down", "doublet", "binary")
LOW_NOISE = 0.01
FINE = 4  # The plant is simulated this many times as often as it is sampled.


@dataclass
class Plant:
    """``gain (lead s + 1) exp(-delay s)`` over its lags. An infinite lag is an integrator."""

    kind: str
    gain: float
    lags: list[complex]
    lead: float
    delay: float

    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numerator and the denominator."""
        below = np.ones(1)
        for lag in self.lags:
            below = np.polymul(below, [1, 0] if lag == np.inf else [lag, 1])
        return self.gain * np.trim_zeros(np.array([self.lead, 1]), "f"), below.real

    def simc(self) -> tuple[float, float]:
        """Return kp and ti by the half rule and SIMC with tau_c = theta (Skogestad, 2003)."""
        first, second, *rest = sorted((lag.real for lag in self.lags), reverse=True)
        theta = self.delay - self.lead + second / 2 + sum(rest)
        if first == np.inf:
            return 1 / (2 * self.gain * theta), 8 * theta
        return (first + second / 2) / (2 * self.gain * theta), min(first + second / 2, 8 * theta)


def random_plant(rng: np.random.Generator, kind: str) -> Plant:
    """Return a plant of this kind, with any scale of time and gain."""
    small = [rng.uniform(0.1, 0.6), rng.uniform(0.03, 0.2), rng.uniform(0.01, 0.05)]
    lags, lead, delay = [1, *small], 0.0, rng.uniform(0.02, 0.4)
    if kind == "equal lags":
        lags = [0.4] * rng.integers(3, 7)
    elif kind == "lag dominant":
        lags, delay = [1, *np.multiply(small, 0.15)], 0.15 * delay
    elif kind == "delay dominant":
        delay = rng.uniform(1, 3)
    elif kind == "inverse":
        lead = -rng.uniform(0.1, 0.6)
    elif kind == "integrating":
        lags = [np.inf, *small]
    elif kind == "damped":
        pair = 0.6 * np.exp(1j * np.arccos(rng.uniform(0.55, 0.95)))
        lags = [pair, pair.conjugate(), *small[1:]]
    scale, gain = 10 ** rng.uniform(0, 2.5), rng.choice([-1, 1]) * 10 ** rng.uniform(-1.5, 1)
    return Plant(kind, gain, [scale * lag for lag in lags], scale * lead, scale * delay)


def random_test(
    rng: np.random.Generator, plant: Plant, test: str, noise: float
) -> dict[str, np.ndarray]:
    """Return a record. `noise` is its standard deviation, as a share of the output's range."""
    lag = plant.delay + sum(abs(lag) for lag in plant.lags if lag != np.inf)
    holds = {"step": [1], "up and down": [1, 0], "doublet": [1, -1, 0]}.get(test)
    duration = lag * rng.uniform(3.5, 6) * (len(holds) if holds else 3) / 0.88
    rows = int(rng.integers(400, 1500))
    step = duration / rows / FINE
    plant.delay = round(plant.delay / step) * step
    levels = holds or (-1.0) ** np.arange(9)
    starts = np.arange(len(levels)) if holds else np.cumsum([0, *rng.uniform(0.3, 1.7, 8)])
    starts = 0.12 + 0.88 * starts / (starts[-1] + 1)
    u = 5 * np.append(0, levels)[np.searchsorted(starts, np.arange(rows) / rows, "right")]
    system = signal.StateSpace(*signal.tf2ss(*plant.polynomials()))
    fine = np.append(np.zeros(round(plant.delay / step)), np.repeat(u, FINE))[: rows * FINE]
    y = signal.lsim(system, fine, step * np.arange(len(fine)), interp=False)[1][::FINE]
    size, pole = np.ptp(y), np.exp(-1 / rng.uniform(2, 20))
    coloured = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows + 100))
    y = y + size * noise * (0.87 * coloured[100:] + 0.5 * rng.normal(size=rows))
    y = y + size * rng.uniform(-1, 1) * (0.02 + 2 * noise) * np.linspace(0, 1, rows)
    quantum = size * noise * rng.uniform(0.5, 2)
    times = FINE * step * np.arange(rows)
    return {"time": times, "u": 50 + u, "y": quantum * np.round(y / quantum) + 20}


def judge(plant: Plant, kp: float, ti: float) -> tuple[bool, float]:
    """Return whether the PI loop is stable, by the argument principle, and its peak of S."""
    above, below = plant.polynomials()
    slowest = max(abs(lag) for lag in plant.lags if lag != np.inf) + plant.delay + ti
    s = 1j * np.geomspace(1e-5 / slowest, 1e3 / min(map(abs, plant.lags)), 200_000)
    open_loop = ti * s * np.polyval(below, s)
    closed = open_loop + kp * (ti * s + 1) * np.polyval(above, s) * np.exp(-plant.delay * s)
    turn = np.unwrap(np.angle(closed))
    unstable_roots = round(len(below) / 2 - (turn[-1] - turn[0]) / np.pi)
    return unstable_roots == 0, float(np.abs(open_loop / closed).max())


def trial(seed: int, folder: Path) -> dict[str, float]:
    """Simulate, fit, tune and judge one test."""
    rng = np.random.default_rng(seed)
    plant, test = random_plant(rng, KINDS[seed % len(KINDS)]), TESTS[seed % len(TESTS)]
    noise = 10 ** rng.uniform(np.log10(0.002), np.log10(0.05))
    record = random_test(rng, plant, test, noise)
    began = time.process_time()
    found = rd.fit(record, inputs="u", outputs="y")
    fitted = time.process_time()
    (folder / "study.toml").write_text(re.split(r"\[scenarios", found.study)[0], "utf-8")
    tuned = rd.tune(folder / "study.toml", jobs=1)["pi"]
    kp, ti = tuned.parameters["kp"], tuned.parameters["ti"]
    stable, peak = judge(plant, kp, ti)
    row = {
        "noise": noise,
        "stable": stable,
        "proved": bool(tuned.admissible and tuned.robustly_stable and tuned.rs.certified),
        "peak": peak if stable else np.inf,
        "ratio": kp / ti / np.divide(*plant.simc()),
        "fit": fitted - began,
        "tune": time.process_time() - fitted,
    }
    cells = "  ".join(f"{key} {value:.3g}" for key, value in row.items())
    print(f"{seed:3} {plant.kind:14} {test:11} {cells}", flush=True)
    return row


def loops() -> Iterator[Row]:
    """Check the tuned loops."""
    seeds = range(*map(int, os.environ.get("SEEDS", "0:200").split(":")))
    with tempfile.TemporaryDirectory() as folder:
        rows = [trial(seed, Path(folder)) for seed in seeds]
    found = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    quiet = found["ratio"][found["noise"] < LOW_NOISE]
    print(f"\nproved robustly stable on their sets: {found['proved'].sum()} of {len(rows)}")
    print(f"peak of S: median {np.median(found['peak']):.2f}, largest {found['peak'].max():.2f}")
    print(f"integral gain over SIMC's: median {np.median(quiet):.2f} on {len(quiet)} quiet records")
    print(f"median CPU: fit {np.median(found['fit']):.1f} s, tune {np.median(found['tune']):.1f} s")
    yield Row("share of loops that are stable", found["stable"].mean(), 1)
    yield Row("share with a peak of S below 2", (found["peak"] < 2).mean(), 0.95)
    yield Row("least integral gain over SIMC's, on quiet records", quiet.min(), 0.7)


def growth() -> Iterator[Row]:
    """Check that time and memory grow no faster than the record: date stamps and a noisy input."""
    import pandas as pd

    rng, costs = np.random.default_rng(0), []
    for rows in (100_000, 1_000_000):
        u = np.repeat(rng.choice([45, 50, 55], 20), rows // 20) + rng.normal(0, 0.05, rows)
        pole = np.exp(-200 / rows)
        y = signal.lfilter([0, 2 * (1 - pole)], [1, -pole], np.roll(u - u[0], rows // 1000))
        stamps = pd.date_range("2024-01-31", periods=rows, freq="s")
        frame = pd.DataFrame({"time": stamps, "u": u, "y": y + rng.normal(0, 0.2, rows)})
        with tempfile.TemporaryDirectory() as folder:
            frame.round({"u": 2, "y": 2}).to_csv(path := Path(folder, "long.csv"), index=False)
            began = time.process_time()
            gain = rd.fit(path, inputs="u", outputs="y").gain["y"]["u"]
            seconds = time.process_time() - began
            tracemalloc.start()  # Tracing slows it down, so it gets a run of its own.
            rd.fit(path, inputs="u", outputs="y")
            costs.append((seconds, tracemalloc.get_traced_memory()[1] / 2**20))
            tracemalloc.stop()
        print(f"{rows:,} rows: {seconds:.1f} s, {costs[-1][1]:.0f} MB, gain {gain:.4f} (true: 2)")
    for name, ratio in zip(("time", "memory"), np.divide(*costs[::-1]), strict=True):
        yield Row(f"{name} for ten times the rows", ratio, most=12)


if __name__ == "__main__":
    sys.exit(run_parts({"loops": loops, "rows": growth}, __doc__.splitlines()[0]))
